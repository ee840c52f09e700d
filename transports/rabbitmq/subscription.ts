import type { Message as RabbitMessage } from 'amqplib';
import {
  JmsError,
  describeDestination,
  ignore,
  sleep,
  toJmsError,
  type Delivery,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { Acknowledger } from './acknowledger.js';
import type { RabbitChannel } from './channel.js';
import type { Source } from './source.js';
import type { TransactedChannel } from './transaction.js';

const MAX_PREFETCH = 65_535;

/** How often, and how many milliseconds apart, a cancel asks whether deliveries are still on their way. */
const LULL = { checks: 500, interval: 4 };

let consumers = 0;

/** A quorum queue takes messages back in the order of their consumers' tags. */
const nextTag = () => `jmskit-${String(++consumers).padStart(12, '0')}`;

/** A consumer on the broker. Its prefetch is fixed, and each acknowledgement lets it have another message. */
interface Consumer {
  readonly tag: string;
  readonly prefetch: number;
  unsettled: number;
  hasSettled: boolean;
}

export interface RabbitDelivery extends Delivery {
  readonly raw: RabbitMessage;
  readonly channel: RabbitChannel;
  /** Whether it can still be acknowledged. If not, the broker has it back. */
  isLive(): boolean;
  /** Returns it to its queue, unless it is there already. */
  giveBack(): Promise<void>;
  /** Forgets the message, which the caller is about to acknowledge. */
  take(): void;
}

export interface SubscriptionParts {
  readonly channel: RabbitChannel;
  /** Set where the channel is a transacted session's, and so not the subscription's own. */
  readonly transaction: TransactedChannel | undefined;
  readonly source: Source;
  /** Undefined for a message that is not for this subscription. */
  readonly read: (raw: RabbitMessage) => ReceivedMessage | undefined;
}

/**
 * Keeps a consumer with room on the queue while one is wanted. One whose prefetch is used up is replaced, and its
 * messages stay with the channel. Without a window, a consumer lasts for one message, so that no other is marked.
 */
export class RabbitSubscription implements TransportSubscription {
  readonly #parts: SubscriptionParts;
  readonly #options: SubscribeOptions;
  readonly #unsettled = new Set<RabbitMessage>();
  readonly #arrived: RabbitDelivery[] = [];
  readonly #acknowledger: Acknowledger;
  /** What `basic.get` brings is known here only after later deliveries may be. */
  #hasFetched = false;
  #consumer: Consumer | undefined;
  #window: number;
  #demand = 0;
  #steps: Promise<void> = Promise.resolve();
  #isOpen = true;

  constructor(parts: SubscriptionParts, options: SubscribeOptions) {
    this.#parts = parts;
    this.#options = options;
    this.#window = options.window;
    this.#acknowledger = new Acknowledger(parts.channel, () => this.#oldestInHand());
  }

  get #isStanding(): boolean {
    return this.#window > 0 || this.#parts.source.needsConsumer;
  }

  async start(): Promise<void> {
    await this.#step(() => this.#adjust(), ignore);
  }

  demand(calls: number): void {
    this.#demand = calls;
    if (this.#nextChange() !== undefined) this.#step(() => this.#adjust()).catch(ignore);
  }

  resize(window: number): void {
    this.#window = window;
  }

  drain(): Promise<void> {
    const { channel, source } = this.#parts;
    return this.#step(async () => {
      if (!this.#isStanding) await this.#stopAndDeliver(this.#consumer);
      while (this.#demand > 0 && this.#isOpen) {
        this.#hasFetched = true;
        const raw = await channel.call('Could not receive', (raw) => raw.get(source.queue));
        if (raw === false) return;
        this.#deliver(this.#read(raw, undefined));
      }
    });
  }

  async close(): Promise<void> {
    const { channel, transaction, source } = this.#parts;
    this.#isOpen = false;
    this.#acknowledger.flush();
    try {
      await this.#steps;
      // A quorum queue would learn of the closed channel only later.
      await this.#cancel(this.#consumer).catch(ignore);
      if (transaction === undefined) {
        await channel.close();
        return;
      }
      const unsettled = [...this.#unsettled];
      if (unsettled.length === 0) return;
      await transaction.settleApart(() => unsettled.forEach((raw) => channel.raw.nack(raw, false, true)));
    } finally {
      await source.release();
    }
  }

  lose(error: JmsError): void {
    if (!this.#isOpen) return;
    this.close().catch(ignore);
    this.#options.onLost(error);
  }

  #nextChange(): 'consume' | 'cancel' | undefined {
    const consumer = this.#consumer;
    if (!this.#isOpen || this.#arrived.length > 0) return undefined;
    if (consumer === undefined) return this.#isStanding || this.#demand > 0 ? 'consume' : undefined;
    if (this.#demand > 0) return consumer.unsettled >= consumer.prefetch ? 'consume' : undefined;
    return this.#isStanding ? undefined : 'cancel';
  }

  async #adjust(): Promise<void> {
    const change = this.#nextChange();
    const previous = this.#consumer;
    if (change === 'consume') await this.#consume();
    if (change !== undefined) await this.#cancel(previous);
  }

  async #consume(): Promise<void> {
    const { channel, source } = this.#parts;
    const prefetch = Math.min(Math.max(this.#window, 1), MAX_PREFETCH);
    const consumer = (this.#consumer = { tag: nextTag(), prefetch, unsettled: 0, hasSettled: false });
    const onMessage = (raw: RabbitMessage | null) => this.#onMessage(raw, consumer);
    await channel.call(`Could not consume from the ${describeDestination(this.#options.destination)}`, (raw) =>
      Promise.all([raw.prefetch(prefetch), raw.consume(source.queue, onMessage, { consumerTag: consumer.tag })]),
    );
  }

  async #cancel(consumer: Consumer | undefined): Promise<void> {
    if (consumer === undefined) return;
    if (this.#consumer === consumer) this.#consumer = undefined;
    if (consumer.hasSettled && !this.#isStanding) await this.#awaitLull(consumer);
    await this.#parts.channel.call('Could not stop consuming', (raw) => raw.cancel(consumer.tag));
  }

  /**
   * A quorum queue answers an acknowledgement with the next message only after writing to disk, and puts one that
   * meets a cancel at its end. None is on its way to a consumer that is full, or from a queue that is empty.
   */
  async #awaitLull(consumer: Consumer): Promise<void> {
    const { channel, source } = this.#parts;
    for (let check = 0; check < LULL.checks && this.#isOpen && consumer.unsettled < consumer.prefetch; check++) {
      const counts = await channel.call('Could not stop consuming', (raw) => raw.checkQueue(source.queue));
      // A queue that is too busy to answer counts nothing, not even this consumer.
      if (counts.messageCount === 0 && counts.consumerCount > 0) return;
      await sleep(LULL.interval);
    }
  }

  #onMessage(raw: RabbitMessage | null, consumer: Consumer): void {
    if (raw === null) {
      const problem = `The broker cancelled the consumer of the ${describeDestination(this.#options.destination)}.`;
      return this.lose(
        new JmsError(
          'NOT_FOUND',
          `${problem} Its queue was deleted, its node is down, or an acknowledgement took too long.`,
        ),
      );
    }
    const delivery = this.#read(raw, consumer);
    if (this.#isStanding || delivery === undefined) return this.#deliver(delivery);
    this.#arrived.push(delivery);
    this.#step(() => this.#stopAndDeliver(consumer)).catch(ignore);
  }

  /** First the cancel, or an acknowledgement would bring the next message. */
  async #stopAndDeliver(consumer: Consumer | undefined): Promise<void> {
    if (this.#consumer === consumer) await this.#cancel(consumer);
    for (const delivery of this.#arrived.splice(0)) this.#deliver(delivery);
  }

  #read(raw: RabbitMessage, consumer: Consumer | undefined): RabbitDelivery | undefined {
    const { channel, transaction, read } = this.#parts;
    const message = read(raw);
    const take = () => {
      if (!this.#unsettled.delete(raw) || consumer === undefined) return;
      consumer.unsettled--;
      consumer.hasSettled = true;
    };
    const accept = () => {
      if (!this.#isOpen) throw new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.');
      channel.throwIfEnded('Could not acknowledge');
      take();
      // A transaction's channel has other subscriptions, and a commit that has to come after this.
      if (transaction) channel.raw.ack(raw);
      else this.#acknowledger.add(raw);
      return undefined;
    };
    const giveBack = async () => {
      if (!this.#isOpen) return;
      const nack = () => channel.raw.nack(raw, false, true);
      take();
      await (transaction?.settleApart(nack) ?? channel.call('Could not give a message back', nack));
    };
    this.#unsettled.add(raw);
    if (consumer) consumer.unsettled++;
    if (message !== undefined) return { message, raw, channel, isLive: () => this.#isOpen, giveBack, take, accept };
    const drop = () => void channel.call('Could not acknowledge', accept).catch(ignore);
    if (transaction) transaction.settleApart(drop).catch(ignore);
    else drop();
    this.demand(this.#demand);
    return undefined;
  }

  #oldestInHand(): number {
    const [oldest] = this.#unsettled;
    return this.#hasFetched ? 0 : (oldest?.fields.deliveryTag ?? Infinity);
  }

  #deliver(delivery: RabbitDelivery | undefined): void {
    if (delivery !== undefined && this.#isOpen) this.#options.onDelivery(delivery);
  }

  /** Changes to the consumer happen one at a time. */
  #step(work: () => Promise<void>, onFailure = (error: JmsError) => this.lose(error)): Promise<void> {
    const result = this.#steps.then(work);
    this.#steps = result.catch((error: unknown) => onFailure(toJmsError(error, 'BROKER_REFUSED', 'Consuming failed')));
    return result;
  }
}
