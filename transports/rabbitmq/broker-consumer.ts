import type { Message as RabbitMessage, Replies } from 'amqplib';
import { isDate, debug, ignoreError, quote, sleep } from '../../src/transport/toolkit.js';
import { consume, cancelWithoutAnswer, forgettingCancelled } from './amqplib-internals.js';
import type { RabbitChannel } from './channel.js';

export const MAX_PREFETCH = 65_535;

/** Values of `x-priority` that rank a consumer before or after those of every other client. */
const PRIORITIES = { first: 2 ** 31 - 1, last: -(2 ** 31 - 1) };

/** How many times, and how many milliseconds apart, a queue is checked for deliveries that are still in transit. */
const TRANSIT_POLL = { checks: 500, interval: 4 };

let tagCounter = 0;

/** Tags sort in the order of creation, because a quorum queue requeues messages in the order of their consumer tags. */
function nextTag(): string {
  tagCounter++;
  return `jmskit-${String(tagCounter).padStart(12, '0')}`;
}

/** An AMQP timestamp counts whole seconds. It is rounded down, so that no message from the date on is skipped. */
const timestampOf = (date: Date) => ({ '!': 'timestamp', value: Math.max(0, Math.floor(date.getTime() / 1_000)) });

export interface ConsumerRequest {
  readonly prefetch: number;
  readonly rank?: keyof typeof PRIORITIES | undefined;
  readonly isExclusive?: boolean | undefined;
  readonly streamOffset?: string | number | Date;
}

/** A consumer on the broker. Its prefetch is fixed, and each acknowledgement lets it have another message. */
export class BrokerConsumer {
  readonly prefetch: number;
  readonly rank: ConsumerRequest['rank'];
  unsettled = 0;
  hasDelivered = false;
  hasSettled = false;
  readonly #tag = nextTag();
  readonly #channel: RabbitChannel;
  readonly #queue: string;
  readonly #request: ConsumerRequest;
  #ending: Promise<unknown> | undefined;

  constructor(channel: RabbitChannel, queue: string, request: ConsumerRequest) {
    this.prefetch = Math.min(Math.max(request.prefetch, 1), MAX_PREFETCH);
    this.rank = request.rank;
    this.#channel = channel;
    this.#queue = queue;
    this.#request = request;
  }

  /** False from the moment that a cancel is requested, although deliveries may still arrive. */
  get isLive(): boolean {
    return this.#ending === undefined && this.#channel.isOpen;
  }

  get isFull(): boolean {
    return this.unsettled >= this.prefetch;
  }

  /** `what` begins the text of a refusal. */
  async start(what: string, onMessage: (raw: RabbitMessage) => void, onCancelled: () => void): Promise<void> {
    const { rank, streamOffset, isExclusive = false } = this.#request;
    debug?.(`RabbitMQ: starting the consumer ${this.#tag} on ${quote(this.#queue)}, with prefetch ${this.prefetch}`);
    const args = {
      ...(rank !== undefined && { 'x-priority': { '!': 'int', value: PRIORITIES[rank] } }),
      ...(streamOffset !== undefined && {
        'x-stream-offset': isDate(streamOffset) ? timestampOf(streamOffset) : streamOffset,
      }),
    };
    const options = { consumerTag: this.#tag, exclusive: isExclusive, arguments: args };
    const receive = (raw: RabbitMessage | null) => {
      if (raw === null) {
        this.#ending ??= Promise.resolve();
        onCancelled();
      } else onMessage(raw);
    };
    await this.#channel.call(what, (raw) =>
      forgettingCancelled(raw, () =>
        Promise.all([raw.prefetch(this.prefetch), consume(raw, this.#queue, receive, options)]),
      ),
    );
  }

  /** The consumer's unacknowledged messages stay with the channel. */
  async cancel(): Promise<void> {
    this.#ending ??= this.#channel.call('Could not stop consuming', (raw) => raw.cancel(this.#tag));
    await this.#ending;
  }

  /** Writes the cancel at once, so that it precedes an acknowledgement without costing a round trip. */
  cancelNow(): void {
    this.#ending ??= this.#channel
      .call('Could not stop consuming', (raw) => cancelWithoutAnswer(raw, this.#tag))
      .catch(ignoreError('cancelling a consumer whose channel has closed'));
  }

  /** The queue answers after it has seen this consumer. One that is too busy to answer reports zero for both counts. */
  checkQueue(): Promise<Replies.AssertQueue> {
    return this.#channel.call(`Could not check the queue ${quote(this.#queue)}`, (raw) => raw.checkQueue(this.#queue));
  }

  /**
   * Waits, as long as `isNeeded`, until no delivery is in transit to this consumer. A quorum queue answers an
   * acknowledgement with the next message only after writing to disk. Nothing is in transit to a consumer whose prefetch
   * is full, or from a queue that is empty.
   */
  async awaitInTransit(isNeeded: () => boolean): Promise<void> {
    for (let check = 0; check < TRANSIT_POLL.checks && this.isLive && !this.isFull && isNeeded(); check++) {
      const { messageCount, consumerCount } = await this.checkQueue();
      if (messageCount === 0 && consumerCount > 0) return;
      // A consumer that has had nothing although messages wait is standing by.
      if (consumerCount > 0 && check > 0 && !this.hasDelivered && this.rank !== 'first') return;
      if (isNeeded()) await sleep(TRANSIT_POLL.interval);
    }
  }
}
