import { randomUUID } from 'node:crypto';
import type { TransactionContext, SessionHolder } from '../transaction/transaction-context.js';
import type { ConnectionSource } from '../connection/api.js';
import { sendThrough, type Middleware } from '../middleware/middleware.js';
import { asSendFailure, sendDeadline } from '../session/jms-producer.js';
import { describeDestination, type Destination } from '../message/destination.js';
import { throwIfErrorReply } from '../message/error-reply.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { newMessageId, withHeaders, type SendResult } from '../message/outgoing.js';
import { DEFAULT_TIMEOUT, type CallOptions, type Deadline } from '../support/deadline.js';
import { JmsError, SendError, hasCode } from '../support/errors.js';
import { beforeSending } from '../transport/send-window.js';
import { FailoverSender } from './failover-sender.js';
import { PendingRequest } from './pending-request.js';
import type { ClientHooks } from './client-hooks.js';

/** Creates the message of a call, within the call's deadline. */
export type MessageCreator = () => Message | Promise<Message>;

/** Sends a template's messages and requests. */
export class Sender {
  readonly #source: ConnectionSource;
  readonly #failoverSender: FailoverSender;
  readonly #hooks: ClientHooks;
  readonly #middleware: readonly Middleware[];
  readonly #replyQueue: Destination | undefined;
  readonly #addsSendIds: boolean;

  constructor(
    source: ConnectionSource,
    hooks: ClientHooks,
    middleware: readonly Middleware[],
    replyQueue: Destination | undefined,
  ) {
    this.#source = source;
    this.#failoverSender = FailoverSender.of(source);
    this.#hooks = hooks;
    this.#middleware = middleware;
    this.#replyQueue = replyQueue;
    this.#addsSendIds = source.reconnect?.duplicateDetection ?? false;
  }

  send(
    destination: Destination,
    createMessage: MessageCreator,
    options: CallOptions,
    transaction?: TransactionContext,
  ): Promise<SendResult> {
    return this.#withMessage(destination, createMessage, options, (composed, deadline) => {
      // The id has to be the same when the send is repeated.
      const message = withHeaders(composed, { messageId: composed.messageId ?? newMessageId() });
      if (this.#middleware.length === 0) return this.#deliver(destination, message, deadline, transaction);
      return sendThrough(this.#middleware, { destination, message }, (passed) => {
        // A middleware may return before its call of next() has ended, so the send needs a timer of its own.
        const own = sendDeadline(destination, deadline.remaining);
        return this.#deliver(destination, passed, own, transaction).finally(() => own.end());
      });
    });
  }

  /** `replyTo` is a fixed reply queue for this request alone. */
  request(
    destination: Destination,
    createMessage: MessageCreator,
    replyTo: Destination | undefined,
    options: CallOptions,
  ): Promise<ReceivedMessage> {
    return this.#withMessage(destination, createMessage, options, async (composed, deadline) => {
      const route = { destination, replyQueue: replyTo ?? this.#replyQueue, isOwnQueue: replyTo !== undefined };
      const latest: { replying?: Promise<ReceivedMessage> } = {};
      await sendThrough(this.#middleware, { destination, message: composed }, (message) => {
        const request = new PendingRequest(
          message,
          { ...route, sendId: this.#sendIdFor(destination) },
          this.#hooks,
          deadline,
        );
        latest.replying = this.#failoverSender.run(request, deadline, this.#hooks.closing);
        return Promise.race([request.sent, latest.replying.then(() => request.sent)]);
      });
      if (latest.replying === undefined) {
        throw new JmsError('ILLEGAL_STATE', 'A middleware did not call next() for a request, so no reply can come.');
      }
      const reply = await latest.replying.catch((error: unknown) => {
        throw hasCode(error, 'TIMEOUT') && !(error instanceof SendError) ? noReply(destination, options) : error;
      });
      throwIfErrorReply(reply);
      return reply;
    });
  }

  #deliver(
    destination: Destination,
    message: Message,
    deadline: Deadline,
    transaction: TransactionContext | undefined,
  ): Promise<SendResult> {
    const sendId = transaction ? undefined : this.#sendIdFor(destination);
    const attempt = ({ session }: SessionHolder) => session.send(destination, message, deadline, sendId);
    return transaction
      ? beforeSending(deadline, transaction.holder).then(attempt)
      : this.#failoverSender.run({ message, attempt }, deadline, this.#hooks.closing);
  }

  /** A send to a temporary destination gets no id, because the broker would keep a table of ids for each one. */
  #sendIdFor({ temporary }: Destination): string | undefined {
    return this.#addsSendIds && !temporary ? randomUUID() : undefined;
  }

  async #withMessage<T>(
    destination: Destination,
    createMessage: MessageCreator,
    options: CallOptions,
    work: (message: Message, deadline: Deadline) => Promise<T>,
  ): Promise<T> {
    const deadline = sendDeadline(destination, options);
    let isComposed = false;
    try {
      deadline.throwIfExpired();
      const subscribed = destination.kind === 'topic' && !this.#source.outage ? this.#hooks.subscribed() : undefined;
      const composing = subscribed
        ? Promise.all([createMessage(), subscribed]).then(([made]) => made)
        : createMessage();
      const message = composing instanceof Promise ? await deadline.race(composing) : composing;
      isComposed = true;
      return await work(message, deadline);
    } catch (error) {
      throw isComposed ? error : asSendFailure(error);
    } finally {
      deadline.end();
    }
  }
}

function noReply(destination: Destination, { timeout = DEFAULT_TIMEOUT }: CallOptions): JmsError {
  const problem = `The request to ${describeDestination(destination)} was sent, but no reply came within ${timeout} ms.`;
  return new JmsError('REPLY_TIMEOUT', `${problem} Check that a listener is running there and returns a value.`);
}
