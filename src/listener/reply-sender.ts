import type { Destination } from '../message/destination.js';
import { applySendOptions, newMessageId } from '../message/outgoing.js';
import { sendThrough } from '../middleware/middleware.js';
import type { Session } from '../session/api.js';
import { sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { JmsError, hasCode } from '../support/errors.js';
import type { ConsumerContext } from './consumer-context.js';
import { BROKER_BACKOFF } from './held-messages.js';
import { isRevoked, type DeadLetterReason, type InboundMessage } from './inbound-message.js';

const REPLY_ATTEMPTS = 3;

type ReplyFailure = { readonly error: unknown } | undefined;

/** Sends the replies of one consumer's handlers. It reports failures, and never rejects. */
export class ReplySender {
  readonly #context: ConsumerContext;

  constructor(context: ConsumerContext) {
    this.#context = context;
  }

  /** Sends what a handler has returned. The handler is not run again, so a request whose reply fails is dead-lettered. */
  async sendResult(
    requests: readonly InboundMessage[],
    result: unknown,
    attempts: number,
  ): Promise<Map<InboundMessage, DeadLetterReason>> {
    const { endpoint, connection, consumer } = this.#context;
    const { batch } = endpoint.settings;
    const unanswered = new Map<InboundMessage, DeadLetterReason>();
    if (result === undefined || connection.closed.aborted) return unanswered;
    const replies: unknown = batch ? result : [result];
    const answer = async (request: InboundMessage, index: number): Promise<ReplyFailure> => {
      if (isRevoked(request)) return undefined;
      if (Array.isArray(replies) && replies.length === requests.length)
        return this.send(consumer.session, request, replies[index]);
      if ((request.message.replyTo ?? request.handler.sendTo) === undefined) return undefined;
      const error = new JmsError(
        'ILLEGAL_STATE',
        'A batch handler returns nothing, or an array with a reply for each payload.',
      );
      endpoint.monitor.reportError('reply', error, 1, [request]);
      return { error };
    };
    const failures = await Promise.all(requests.map(answer));
    for (const [index, request] of requests.entries()) {
      const failure = failures[index];
      if (failure !== undefined) unanswered.set(request, { error: failure.error, attempts });
    }
    return unanswered;
  }

  /** Resolves with the failure, if the reply could not be sent. A requester whose temporary queue is gone needs none. */
  async send(session: Session, request: InboundMessage, payload: unknown): Promise<ReplyFailure> {
    const { endpoint, connection } = this.#context;
    const replyTo = request.message.replyTo ?? request.handler.sendTo;
    if (payload === undefined || replyTo === undefined) return undefined;
    for (let attempt = 1; ; attempt++) {
      try {
        await this.#sendOnce(session, request, replyTo, payload);
        return undefined;
      } catch (error) {
        endpoint.monitor.reportError('reply', error, attempt, [request]);
        if (replyTo.temporary && hasCode(error, 'NOT_FOUND')) return undefined;
        const shouldRetry = error instanceof JmsError && error.retryable && attempt < REPLY_ATTEMPTS;
        if (!shouldRetry || !(await sleep(backoffDelay(BROKER_BACKOFF, attempt), connection.stopping)))
          return { error };
      }
    }
  }

  async #sendOnce(
    session: Session,
    { message: request, handler }: InboundMessage,
    replyTo: Destination,
    payload: unknown,
  ): Promise<void> {
    const { codec } = this.#context.endpoint;
    // A requester reads its reply with the converter that it wrote the request with.
    const target = request.replyTo ? { ...replyTo, converter: handler.destination.converter } : replyTo;
    const defaults = { correlationId: request.correlationId ?? request.messageId, messageId: newMessageId() };
    const message = applySendOptions(await codec.encode(target, payload), { type: target.type }, defaults);
    await sendThrough(handler.middleware, { destination: replyTo, message, inReplyTo: request }, (reply) =>
      session.createProducer(replyTo).send(reply, { signal: this.#context.connection.closed }),
    );
  }
}
