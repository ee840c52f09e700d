import type { Channel } from '../connection/ambient/ambient-transaction.js';
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { withHeaders, type SendResult } from '../message/outgoing.js';
import { onAbort } from '../support/abort.js';
import type { Deadline } from '../support/deadline.js';
import { Deferred } from '../support/deferred.js';
import { SendError, closedError } from '../support/errors.js';
import type { Errand } from './courier.js';
import type { TemplateHost } from './host.js';
import { ReplyChannel, canSelect } from './reply-channel.js';
import { thenClose } from './shared-session.js';

interface Route {
  readonly destination: Destination;
  /** Without it the reply comes to the connection's temporary queue. */
  readonly replyQueue: Destination | undefined;
  /** The reply queue is for this request alone. */
  readonly isOwnQueue: boolean;
  readonly sendId: string | undefined;
}

/** One request and the wait for its reply. On a fixed reply queue it outlasts a lost connection. */
export class Exchange implements Errand<ReceivedMessage> {
  message: Message;
  isSent = false;
  readonly #route: Route;
  readonly #host: TemplateHost;
  readonly #deadline: Deadline;
  readonly #sent = new Deferred<SendResult>();

  constructor(message: Message, route: Route, host: TemplateHost, deadline: Deadline) {
    this.message = message;
    this.#route = route;
    this.#host = host;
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

  attempt(channel: Channel): Promise<ReceivedMessage> {
    const { replyQueue: queue, isOwnQueue } = this.#route;
    const { correlationId } = this.message;
    const onLateReply = (late: ReceivedMessage) => this.#host.lateReply(late);
    // On a fixed queue the shared consumer selects its own ids only, so any other id needs a consumer to itself.
    const isOwnId = !isOwnQueue && correlationId === undefined;
    if (queue === undefined || isOwnId || !canSelect(channel.connection)) {
      return this.#ask(channel, ReplyChannel.sharedOn(channel.connection, { queue, onLateReply }));
    }
    const own = new ReplyChannel(channel.connection, { queue, correlationId, onLateReply });
    return thenClose(
      () => this.#ask(channel, own),
      () => own.close(),
    );
  }

  async #ask({ session }: Channel, replies: ReplyChannel): Promise<ReceivedMessage> {
    const { destination, sendId } = this.#route;
    const deadline = this.#deadline;
    // Some responders echo the correlation id and some the message id, so by default the two are the same.
    const id = replies.nextId();
    const { correlationId = id, messageId = id } = this.message;
    this.message = withHeaders(this.message, { messageId, correlationId });
    const { reply, forget } = replies.expect(correlationId);
    const stopListening = onAbort(this.#host.closing, () => reply.reject(closedError('client')));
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
