import type { SessionHolder } from '../transaction/transaction-context.js';
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { withHeaders, type SendResult } from '../message/outgoing.js';
import { onAbort } from '../support/abort.js';
import type { Deadline } from '../support/deadline.js';
import { Deferred } from '../support/deferred.js';
import { SendError, closedError } from '../support/errors.js';
import type { SendOperation } from './failover-sender.js';
import type { ClientHooks } from './client-hooks.js';
import { ReplyConsumer, canSelect } from './reply-consumer.js';
import { thenClose } from './shared-session.js';

interface RequestRoute {
  readonly destination: Destination;
  /** Without a fixed reply queue, the reply comes to the connection's temporary queue. */
  readonly replyQueue: Destination | undefined;
  /** The reply queue is for this request alone. */
  readonly isOwnQueue: boolean;
  readonly sendId: string | undefined;
}

/** One request and the wait for its reply. On a fixed reply queue it survives a lost connection. */
export class PendingRequest implements SendOperation<ReceivedMessage> {
  message: Message;
  isSent = false;
  readonly #route: RequestRoute;
  readonly #hooks: ClientHooks;
  readonly #deadline: Deadline;
  readonly #sent = new Deferred<SendResult>();

  constructor(message: Message, route: RequestRoute, hooks: ClientHooks, deadline: Deadline) {
    this.message = message;
    this.#route = route;
    this.#hooks = hooks;
    this.#deadline = deadline;
  }

  /** Resolves when the broker has the request. */
  get sent(): Promise<SendResult> {
    return this.#sent.promise;
  }

  /** A temporary queue ends with its connection, so a request that names it can no longer be answered. */
  canResume(loss: unknown): boolean {
    const mayHaveArrived = this.isSent || (loss instanceof SendError && loss.outcome === 'unknown');
    return this.#route.replyQueue !== undefined || !mayHaveArrived;
  }

  attempt(holder: SessionHolder): Promise<ReceivedMessage> {
    const { replyQueue: queue, isOwnQueue } = this.#route;
    const { correlationId } = this.message;
    const onLateReply = (late: ReceivedMessage) => this.#hooks.lateReply(late);
    // On a fixed queue the shared consumer selects its own ids only, so any other id needs a consumer to itself.
    const isOwnId = !isOwnQueue && correlationId === undefined;
    if (queue === undefined || isOwnId || !canSelect(holder.connection)) {
      return this.#sendAndReceive(holder, ReplyConsumer.sharedOn(holder.connection, { queue, onLateReply }));
    }
    const own = new ReplyConsumer(holder.connection, { queue, correlationId, onLateReply });
    return thenClose(
      () => this.#sendAndReceive(holder, own),
      () => own.close(),
    );
  }

  async #sendAndReceive({ session }: SessionHolder, replies: ReplyConsumer): Promise<ReceivedMessage> {
    const { destination, sendId } = this.#route;
    const deadline = this.#deadline;
    // Some responders echo the correlation id and some the message id, so by default the two are the same.
    const id = replies.nextId();
    const { correlationId = id, messageId = id } = this.message;
    this.message = withHeaders(this.message, { messageId, correlationId });
    const { reply, forget } = replies.expect(correlationId);
    const stopListening = onAbort(this.#hooks.closing, () => reply.reject(closedError('client')));
    try {
      const replyTo = await deadline.race(replies.replyTo());
      if (!this.isSent) {
        this.#sent.resolve(await session.send(destination, withHeaders(this.message, { replyTo }), deadline, sendId));
        this.isSent = true;
      }
      return await deadline.race(reply.promise);
    } finally {
      stopListening();
      forget();
    }
  }
}
