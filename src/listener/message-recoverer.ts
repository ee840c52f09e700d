import type { Session } from '../session/api.js';
import { sendDeadLetter } from '../message/send-dead-letter.js';
import { sendThrough } from '../middleware/middleware.js';
import type { Destination } from '../message/destination.js';
import { toErrorReply } from '../message/error-reply.js';
import { applySendOptions, newMessageId } from '../message/outgoing.js';
import { sleep } from '../support/abort.js';
import { backoffDelay, type Backoff } from '../support/backoff.js';
import { JmsError, hasCode } from '../support/errors.js';
import type { ListenerConnection } from './listener-connection.js';
import { report, type InboundMessage, type ListenerEndpoint, type DeadLetterReason } from './listener-endpoint.js';
import { withRetryHeaders } from './retry-headers.js';

/** For steps that wait on the broker. The handler's retry settings may have no delay at all. */
const BROKER_BACKOFF: Backoff = { initialDelay: 100, multiplier: 2, maxDelay: 5_000 };
const REPLY_ATTEMPTS = 3;

/** Sends what handling a message gives rise to, on the session that received it. It reports failures, and never rejects. */
export class MessageRecoverer {
  readonly #listener: ListenerEndpoint;
  readonly #attachment: ListenerConnection;
  readonly #session: Session;

  constructor(listener: ListenerEndpoint, attachment: ListenerConnection, session: Session) {
    this.#listener = listener;
    this.#attachment = attachment;
    this.#session = session;
  }

  /** Resolves with a failure that the request should be dead-lettered for. A requester that has gone is owed nothing. */
  async reply(job: InboundMessage, payload: unknown): Promise<{ error: unknown } | undefined> {
    const replyTo = job.message.replyTo ?? this.#listener.settings.sendTo;
    if (payload === undefined || replyTo === undefined) return undefined;
    for (let attempt = 1; ; attempt++) {
      try {
        await this.#sendReply(job, replyTo, payload);
        return undefined;
      } catch (error) {
        report(this.#listener, 'reply', error, attempt, [job]);
        if (replyTo.temporary && hasCode(error, 'NOT_FOUND')) return undefined;
        const mayPass = error instanceof JmsError && error.retryable && attempt < REPLY_ATTEMPTS;
        if (!mayPass || !(await this.#pause(attempt))) return { error };
      }
    }
  }

  /** Resolves to whether the broker has the retry. */
  async resend(job: InboundMessage, attempts: number, deliveryDelay: number): Promise<boolean> {
    const { retryQueue, closed: signal } = this.#attachment;
    try {
      await this.#session
        .createProducer(retryQueue)
        .send(withRetryHeaders(job.message, attempts), { deliveryDelay, signal });
      return true;
    } catch (error) {
      report(this.#listener, 'retry', error, attempts, [job]);
      return false;
    }
  }

  /** Keeps trying for as long as the dead-letter queue refuses. Resolves to false if the listener is interrupted first. */
  async deadLetter(job: InboundMessage, verdict: DeadLetterReason): Promise<boolean> {
    const { deadLetter, subscribing, replyOnError } = this.#listener.settings;
    const signal = this.#attachment.closed;
    for (let attempt = 1; !signal.aborted; attempt++) {
      try {
        const failure = { ...verdict, subscription: subscribing.subscription };
        await sendDeadLetter(this.#session.createProducer(deadLetter), job.message, failure, { signal });
        if (replyOnError && job.message.replyTo) await this.reply(job, toErrorReply(verdict.error));
        return true;
      } catch (error) {
        report(this.#listener, 'deadLetter', error, attempt, [job]);
        if (!(await this.#pause(attempt))) break;
      }
    }
    return false;
  }

  async #sendReply({ message: request }: InboundMessage, replyTo: Destination, payload: unknown): Promise<void> {
    const { codec, settings, middleware } = this.#listener;
    // A requester reads its reply with the converter that it wrote the request with.
    const target = request.replyTo ? { ...replyTo, converter: settings.destination.converter } : replyTo;
    const defaults = { correlationId: request.correlationId ?? request.messageId, messageId: newMessageId() };
    const message = applySendOptions(await codec.encode(target, payload), undefined, defaults);
    await sendThrough(middleware, { destination: replyTo, message, inReplyTo: request }, (reply) =>
      this.#session.createProducer(replyTo).send(reply, { signal: this.#attachment.closed }),
    );
  }

  #pause(attempt: number): Promise<boolean> {
    return sleep(backoffDelay(BROKER_BACKOFF, attempt), this.#attachment.stopping);
  }
}
