import type { Message as RabbitMessage } from 'amqplib';
import {
  JmsError,
  SendError,
  closedError,
  ignoreError,
  noop,
  quote,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import type { AmqpSocket } from './amqp-socket.js';
import { consume } from './amqplib-internals.js';
import type { RabbitChannel } from './channel.js';
import { Publisher, type Outgoing } from './publisher.js';
import { DIRECT_REPLY_TO } from './routes.js';

/** How many exchanges get a channel of their own. Requests to further ones share that of the default exchange. */
const MAX_EXCHANGES = 32;

type Decode = (raw: RabbitMessage) => ReceivedMessage | undefined;

/** A connection's use of direct reply-to, with which a requester needs no queue and no permission to get its replies. */
export class DirectReplies {
  readonly #socket: AmqpSocket;
  #subscription: DirectReplySubscription | undefined;

  constructor(socket: AmqpSocket) {
    this.#socket = socket;
  }

  subscribe(options: SubscribeOptions, decode: Decode): TransportSubscription {
    if (this.#subscription?.isOpen)
      throw new JmsError('IN_USE', `This connection already has a consumer of ${quote(DIRECT_REPLY_TO)}.`);
    this.#subscription = new DirectReplySubscription(this.#socket, options, decode);
    return this.#subscription;
  }

  async publish(request: Outgoing): Promise<void> {
    if (this.#subscription?.isOpen) return this.#subscription.publish(request);
    const loss = this.#socket.reason ?? this.#subscription?.loss;
    if (loss !== undefined) throw new SendError('failed', loss);
    const problem = `Nothing on this connection consumes from ${quote(DIRECT_REPLY_TO)}, so no reply could arrive.`;
    throw new SendError('failed', new JmsError('ILLEGAL_STATE', `${problem} Use sendAndReceive().`));
  }
}

/**
 * The broker delivers a reply to the channel that published the request, and closes a channel on which it refuses a
 * message. Each exchange therefore has its own channel, so that a forbidden one costs no other request its reply.
 */
class DirectReplySubscription implements TransportSubscription {
  /** The broker sends replies without a prefetch limit, so there is no demand to pass on. */
  readonly demand = noop;
  /** Why the subscription has ended, unless it was closed. */
  loss: JmsError | undefined;
  readonly #socket: AmqpSocket;
  readonly #options: SubscribeOptions;
  readonly #decode: Decode;
  readonly #publishers = new Map<string, Publisher>();
  readonly #channels = new Set<RabbitChannel>();
  /** The publishers on whose channels replies may be due. */
  readonly #used = new Set<Publisher>();
  #isOpen = true;

  constructor(socket: AmqpSocket, options: SubscribeOptions, decode: Decode) {
    this.#socket = socket;
    this.#options = options;
    this.#decode = decode;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  async publish(request: Outgoing): Promise<void> {
    const publisher = this.#publisherFor(request.exchange);
    await publisher.publish(request);
    this.#used.add(publisher);
  }

  drain(): Promise<void> {
    return Promise.resolve();
  }

  async close(): Promise<void> {
    this.#isOpen = false;
    await Promise.all([...this.#channels].map((channel) => channel.close()));
  }

  #publisherFor(exchange: string): Publisher {
    const key = this.#publishers.has(exchange) || this.#publishers.size < MAX_EXCHANGES ? exchange : '';
    const publisher: Publisher =
      this.#publishers.get(key) ?? new Publisher(this.#socket, (channel) => this.#consume(channel, publisher));
    this.#publishers.set(key, publisher);
    return publisher;
  }

  async #consume(channel: RabbitChannel, publisher: Publisher): Promise<void> {
    if (!this.#isOpen) {
      await channel.close();
      throw closedError('consumer');
    }
    this.#channels.add(channel);
    void channel.ended.then((reason) => {
      this.#channels.delete(channel);
      if (this.#used.has(publisher)) this.#fail(reason);
    });
    await channel.call('Could not consume direct replies', (raw) =>
      consume(raw, DIRECT_REPLY_TO, (reply) => this.#deliver(reply), { noAck: true }),
    );
  }

  #deliver(reply: RabbitMessage | null): void {
    const message = reply === null ? undefined : this.#decode(reply);
    if (message !== undefined && this.#isOpen) this.#options.onDelivery({ message, accept: () => undefined });
  }

  /** The requests that wait would otherwise do so until their timeout, for replies that can no longer arrive. */
  #fail(cause: JmsError): void {
    if (!this.#isOpen) return;
    this.close().catch(ignoreError('closing the channels for direct replies'));
    const problem = 'The channel for direct replies has closed, so the reply to a waiting request cannot arrive.';
    this.loss = new JmsError(cause.code, `${problem} ${cause.message}`, { cause });
    this.#options.onLost(this.loss);
  }
}
