import type { Message as RabbitMessage } from 'amqplib';
import {
  JmsError,
  Mutex,
  debug,
  describeDestination,
  ignoreError,
  markHandled,
  noop,
  quote,
  sleep,
  toJmsError,
  type Delivery,
  type Message,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { Acknowledger } from './acknowledger.js';
import type { RabbitChannel } from './channel.js';
import type { QueueMonitor } from './queue-monitor.js';
import type { SourceQueue } from './source-queue.js';
import type { TransactedChannel } from './transacted-channel.js';

const MAX_PREFETCH = 65_535;

/** The name of the queue in which a topic's listener keeps its retries, which is a stored format. */
const RETRY_QUEUE = /\.RETRY(?:\.|$)/;

/** How many times, and how many milliseconds apart, a cancel checks whether deliveries are still in transit. */
const DRAIN_POLL = { checks: 500, interval: 4 };

let tagCounter = 0;

/** Tags sort in the order of creation, because a quorum queue requeues messages in the order of their consumer tags. */
function nextTag(): string {
  tagCounter++;
  return `jmskit-${String(tagCounter).padStart(12, '0')}`;
}

/** A consumer on the broker. Its prefetch is fixed, and each acknowledgement lets it have another message. */
interface BrokerConsumer {
  readonly tag: string;
  readonly prefetch: number;
  unsettled: number;
  hasSettled: boolean;
}

export interface RabbitDelivery extends Delivery {
  readonly raw: RabbitMessage;
  readonly channel: RabbitChannel;
  /** Whether the message can still be acknowledged. If not, the broker has requeued it. */
  isLive(): boolean;
  /** Requeues the message, unless closing the subscription has done so. */
  requeue(): Promise<void>;
  /** Stops tracking the message, which the caller is about to acknowledge. */
  markSettled(): void;
}

export interface SubscriptionParts {
  readonly channel: RabbitChannel;
  /** Set when the channel belongs to a transacted session, and not to this subscription alone. */
  readonly transaction: TransactedChannel | undefined;
  readonly source: SourceQueue;
  /** Set for a subscription to a durable queue that may belong to a listener. */
  readonly monitor: QueueMonitor | undefined;
  /** Returns undefined for a message that this subscription filters out. */
  readonly decode: (raw: RabbitMessage) => ReceivedMessage | undefined;
}

/**
 * Keeps a broker consumer with free prefetch on the queue while messages are wanted. A consumer whose prefetch is used
 * up is replaced, and its unacknowledged messages stay with the channel. With a window of 0, each consumer is cancelled
 * after one message, so that no other message is prefetched and later flagged as redelivered.
 */
export class RabbitSubscription implements TransportSubscription {
  readonly #parts: SubscriptionParts;
  readonly #options: SubscribeOptions;
  readonly #unsettled = new Set<RabbitMessage>();
  readonly #awaitingCancel: RabbitDelivery[] = [];
  readonly #acknowledger: Acknowledger;
  /** A message from `basic.get` may be tracked after later deliveries, so `multiple` is unsafe once this is set. */
  #hasUsedGet = false;
  #consumer: BrokerConsumer | undefined;
  #window: number;
  #demand = 0;
  readonly #mutex = new Mutex();
  #isOpen = true;

  constructor(parts: SubscriptionParts, options: SubscribeOptions) {
    this.#parts = parts;
    this.#options = options;
    this.#window = options.window;
    this.#acknowledger = new Acknowledger(parts.channel, () => this.#oldestUnacknowledged());
  }

  get #isContinuous(): boolean {
    return this.#window > 0 || this.#parts.source.needsConsumer;
  }

  async start(): Promise<void> {
    await this.#runExclusive(() => this.#adjustConsumer(), noop);
  }

  demand(calls: number): void {
    this.#demand = calls;
    if (this.#nextChange() !== undefined) markHandled(this.#runExclusive(() => this.#adjustConsumer()));
  }

  resize(window: number): void {
    this.#window = window;
  }

  stallReason(): JmsError | undefined {
    return this.#parts.monitor?.stallReason();
  }

  /** A topic's name is not compared, because a wildcard subscription or its retry queue delivers many topics. */
  consumesOriginOf({ properties }: Message): boolean {
    const { kind, name } = this.#options.destination;
    if (properties.jmskitOriginKind === 'topic') return kind === 'topic' || RETRY_QUEUE.test(name);
    return kind === 'queue' && properties.jmskitOrigin === name;
  }

  /** Whether an unacknowledged message is this dead letter. The time of the failure identifies it. */
  hasReceived({ properties }: Message): boolean {
    const time = Number(properties.jmskitFailureTime);
    return [...this.#unsettled].some((raw) => raw.properties.headers?.jmskitFailureTime === time);
  }

  drain(): Promise<void> {
    const { channel, source } = this.#parts;
    return this.#runExclusive(async () => {
      if (!this.#isContinuous) await this.#stopAndDeliver(this.#consumer);
      while (this.#demand > 0 && this.#isOpen) {
        this.#hasUsedGet = true;
        const raw = await channel.call('Could not receive', (raw) => raw.get(source.queue));
        if (raw === false) return;
        this.#deliver(this.#track(raw, undefined));
      }
    });
  }

  async close(): Promise<void> {
    const { channel, transaction, source } = this.#parts;
    this.#isOpen = false;
    this.#parts.monitor?.stop();
    this.#acknowledger.flush();
    try {
      // A change to the consumer that is under way finishes first.
      await this.#mutex.run(async () => undefined);
      // The consumer is cancelled first, because a quorum queue learns of a closed channel only after a delay.
      await this.#cancel(this.#consumer).catch(ignoreError('cancelling a consumer'));
      if (transaction === undefined) {
        await channel.close();
        return;
      }
      const unsettled = [...this.#unsettled];
      if (unsettled.length === 0) return;
      await transaction.settleSeparately(() => unsettled.forEach((raw) => channel.raw.nack(raw, false, true)));
    } finally {
      await source.release();
    }
  }

  fail(error: JmsError): void {
    if (!this.#isOpen) return;
    this.close().catch(ignoreError('closing a lost subscription'));
    this.#options.onLost(error);
  }

  #nextChange(): 'consume' | 'cancel' | undefined {
    const consumer = this.#consumer;
    if (!this.#isOpen || this.#awaitingCancel.length > 0) return undefined;
    if (consumer === undefined) return this.#isContinuous || this.#demand > 0 ? 'consume' : undefined;
    if (this.#demand > 0) return consumer.unsettled >= consumer.prefetch ? 'consume' : undefined;
    return this.#isContinuous ? undefined : 'cancel';
  }

  async #adjustConsumer(): Promise<void> {
    const change = this.#nextChange();
    const previous = this.#consumer;
    if (change === 'consume') await this.#consume();
    if (change !== undefined) await this.#cancel(previous);
  }

  async #consume(): Promise<void> {
    const { channel, source } = this.#parts;
    const prefetch = Math.min(Math.max(this.#window, 1), MAX_PREFETCH);
    const consumer = { tag: nextTag(), prefetch, unsettled: 0, hasSettled: false };
    this.#consumer = consumer;
    debug?.(`RabbitMQ: starting the consumer ${consumer.tag} on ${quote(source.queue)}, with prefetch ${prefetch}`);
    const onMessage = (raw: RabbitMessage | null) => this.#onMessage(raw, consumer);
    await channel.call(`Could not consume from the ${describeDestination(this.#options.destination)}`, (raw) =>
      Promise.all([raw.prefetch(prefetch), raw.consume(source.queue, onMessage, { consumerTag: consumer.tag })]),
    );
    if (this.#isOpen) this.#parts.monitor?.start(() => this.#consumer !== undefined, this.#isContinuous);
  }

  async #cancel(consumer: BrokerConsumer | undefined): Promise<void> {
    if (consumer === undefined) return;
    if (this.#consumer === consumer) this.#consumer = undefined;
    if (consumer.hasSettled && !this.#isContinuous) await this.#awaitInTransit(consumer);
    await this.#parts.channel.call('Could not stop consuming', (raw) => raw.cancel(consumer.tag));
  }

  /**
   * Waits until no delivery is in transit to `consumer`. A quorum queue answers an acknowledgement with the next
   * message only after writing to disk, and moves that message to its end if the consumer is cancelled meanwhile.
   * Nothing is in transit to a consumer whose prefetch is full, or from a queue that is empty.
   */
  async #awaitInTransit(consumer: BrokerConsumer): Promise<void> {
    const { channel, source } = this.#parts;
    for (let check = 0; check < DRAIN_POLL.checks && this.#isOpen && consumer.unsettled < consumer.prefetch; check++) {
      const counts = await channel.call('Could not stop consuming', (raw) => raw.checkQueue(source.queue));
      // A queue that is too busy to answer reports zero for both counts, although this consumer exists.
      if (counts.messageCount === 0 && counts.consumerCount > 0) return;
      await sleep(DRAIN_POLL.interval);
    }
  }

  #onMessage(raw: RabbitMessage | null, consumer: BrokerConsumer): void {
    if (raw === null) {
      const problem = `The broker cancelled the consumer of the ${describeDestination(this.#options.destination)}.`;
      return this.fail(
        new JmsError(
          'NOT_FOUND',
          `${problem} Its queue was deleted, its node is down, or an acknowledgement took too long.`,
        ),
      );
    }
    this.#parts.monitor?.recordDelivery();
    const delivery = this.#track(raw, consumer);
    if (this.#isContinuous || delivery === undefined) return this.#deliver(delivery);
    this.#awaitingCancel.push(delivery);
    markHandled(this.#runExclusive(() => this.#stopAndDeliver(consumer)));
  }

  /** Cancels the consumer before delivering, because an acknowledgement would otherwise bring the next message. */
  async #stopAndDeliver(consumer: BrokerConsumer | undefined): Promise<void> {
    if (this.#consumer === consumer) await this.#cancel(consumer);
    for (const delivery of this.#awaitingCancel.splice(0)) this.#deliver(delivery);
  }

  #track(raw: RabbitMessage, consumer: BrokerConsumer | undefined): RabbitDelivery | undefined {
    const { channel, transaction, decode } = this.#parts;
    const message = decode(raw);
    const markSettled = () => {
      if (!this.#unsettled.delete(raw) || consumer === undefined) return;
      consumer.unsettled--;
      consumer.hasSettled = true;
    };
    const accept = () => {
      if (!this.#isOpen) throw new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.');
      channel.throwIfEnded('Could not acknowledge');
      markSettled();
      // Acknowledgements are not batched in a transaction: its channel is shared, and the commit must follow them.
      if (transaction) channel.raw.ack(raw);
      else this.#acknowledger.add(raw);
      return undefined;
    };
    const requeue = async () => {
      if (!this.#isOpen) return;
      const nack = () => channel.raw.nack(raw, false, true);
      markSettled();
      await (transaction?.settleSeparately(nack) ?? channel.call('Could not give a message back', nack));
    };
    this.#unsettled.add(raw);
    if (consumer) consumer.unsettled++;
    if (message !== undefined)
      return { message, raw, channel, isLive: () => this.#isOpen, requeue, markSettled, accept };
    const drop = () =>
      void channel.call('Could not acknowledge', accept).catch(ignoreError('acknowledging a filtered message'));
    if (transaction) transaction.settleSeparately(drop).catch(ignoreError('acknowledging a filtered message'));
    else drop();
    this.demand(this.#demand);
    return undefined;
  }

  #oldestUnacknowledged(): number {
    const [oldest] = this.#unsettled;
    return this.#hasUsedGet ? 0 : (oldest?.fields.deliveryTag ?? Infinity);
  }

  #deliver(delivery: RabbitDelivery | undefined): void {
    if (delivery !== undefined && this.#isOpen) this.#options.onDelivery(delivery);
  }

  /**
   * Runs changes to the broker consumer one at a time. A failure ends the subscription, unless `onFailure` is given.
   */
  #runExclusive(work: () => Promise<void>, onFailure = (error: JmsError) => this.fail(error)): Promise<void> {
    return this.#mutex.run(async () => {
      try {
        await work();
      } catch (error) {
        onFailure(toJmsError(error, 'BROKER_REFUSED', 'Consuming failed'));
        throw error;
      }
    });
  }
}
