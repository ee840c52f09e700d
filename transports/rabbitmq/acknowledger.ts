import type { Message as RabbitMessage } from 'amqplib';
import type { RabbitChannel } from './channel.js';

const tagOf = (raw: RabbitMessage) => raw.fields.deliveryTag;

/**
 * Sends the acknowledgements of one tick together. One covers all that came before the oldest message still in hand,
 * and those that came after it go singly, so that none waits for a slow neighbour.
 */
export class Acknowledger {
  readonly #channel: RabbitChannel;
  readonly #oldestInHand: () => number;
  #finished: RabbitMessage[] = [];

  /** `oldestInHand` is the lowest delivery tag on the channel that may not be acknowledged yet. */
  constructor(channel: RabbitChannel, oldestInHand: () => number) {
    this.#channel = channel;
    this.#oldestInHand = oldestInHand;
  }

  add(raw: RabbitMessage): void {
    if (this.#finished.push(raw) === 1) process.nextTick(() => this.flush());
  }

  flush(): void {
    const finished = this.#finished;
    const oldest = this.#oldestInHand();
    const channel = this.#channel.raw;
    this.#finished = [];
    let last: RabbitMessage | undefined;
    for (const raw of finished) if (tagOf(raw) < oldest && (last === undefined || tagOf(raw) > tagOf(last))) last = raw;
    try {
      if (last !== undefined) channel.ack(last, true);
      for (const raw of finished) if (tagOf(raw) > oldest) channel.ack(raw);
    } catch {
      // The channel has ended, which its subscription reports. The broker delivers them again.
    }
  }
}
