import type { Message as RabbitMessage } from 'amqplib';
import { isDate, noop, quote, sleep, type StartPosition } from '../../src/transport/toolkit.js';
import { BrokerConsumer, MAX_PREFETCH } from './broker-consumer.js';
import type { RabbitChannel } from './channel.js';

/**
 * A stream counts its messages only every few seconds, so a count of 0 does not prove it empty. It is taken to be after
 * `checks` without a message. One that has a count gets `checksIfCounted`.
 */
const EMPTY_POLL = { checks: 25, checksIfCounted: 1_000, interval: 4 };

/** A replica that has just started may lag, so a stream that seems to have shrunk is looked at again after this long. */
const REPLICA_LAG = 1_000;

export const offsetOf = (raw: RabbitMessage): number => Number(raw.properties.headers?.['x-stream-offset']);

/** How far a subscriber has come in a stream. The broker keeps no such record for AMQP. */
export class StreamPosition {
  /** The offset after the last one that was handed over. It is undefined until the start is known. */
  #next: number | undefined;
  /** The offsets that were handed over and not acknowledged, in ascending order. */
  readonly #unacknowledged = new Set<number>();
  readonly #startAt: StartPosition;

  constructor(startAt: StartPosition = 'end') {
    this.#startAt = startAt;
  }

  /** Resolves with the `x-stream-offset` for a new consumer. */
  async locate(channel: RabbitChannel, stream: string): Promise<number | Date> {
    if (this.#next === undefined) {
      // The offset of a date is known only when the first message has come.
      if (isDate(this.#startAt)) return this.#startAt;
      this.#next = this.#startAt === 'start' ? 0 : await findEnd(channel, stream);
    } else if (await hasShrunk(channel, stream, this.#next)) {
      // The stream was deleted and declared again, so all that it holds is new.
      this.#next = 0;
      this.#unacknowledged.clear();
    }
    const [oldest = this.#next] = this.#unacknowledged;
    return oldest;
  }

  /** Forgets the messages before `offset`, which the stream's retention has removed. */
  skipTo(offset: number): void {
    for (const each of this.#unacknowledged) if (each < offset) this.#unacknowledged.delete(each);
  }

  /** Records that a message is handed over, unless it has been acknowledged. */
  take(offset: number): 'new' | 'again' | 'acknowledged' {
    if (offset < (this.#next ?? 0)) return this.#unacknowledged.has(offset) ? 'again' : 'acknowledged';
    this.#next = offset + 1;
    this.#unacknowledged.add(offset);
    return 'new';
  }

  acknowledge(offset: number): void {
    this.#unacknowledged.delete(offset);
  }
}

async function hasShrunk(channel: RabbitChannel, stream: string, knownEnd: number): Promise<boolean> {
  if (knownEnd === 0 || (await findEnd(channel, stream)) >= knownEnd) return false;
  await sleep(REPLICA_LAG);
  return (await findEnd(channel, stream)) < knownEnd;
}

/**
 * Resolves with the offset that the next message will get. AMQP shows an offset only on a message, so this reads the
 * stream's last chunk, which the broker sends in one go.
 */
async function findEnd(channel: RabbitChannel, stream: string): Promise<number> {
  const consumer = new BrokerConsumer(channel, stream, { prefetch: MAX_PREFETCH, streamOffset: 'last' });
  let end = 0;
  const onMessage = (raw: RabbitMessage) => {
    end = offsetOf(raw) + 1;
  };
  await consumer.start(`Could not consume from the stream ${quote(stream)}`, onMessage, noop);
  for (let check = 1; end === 0; check++) {
    await sleep(EMPTY_POLL.interval);
    const { messageCount } = await consumer.checkQueue();
    if (check >= (messageCount > 0 ? EMPTY_POLL.checksIfCounted : EMPTY_POLL.checks)) break;
  }
  await consumer.cancel();
  if (end > 0) await channel.call('Could not acknowledge', (raw) => raw.ackAll());
  return end;
}
