import { Fifo, JmsError, closedError, quote, reasonOf, toJmsError } from '../../../src/transport/toolkit.js';
import type { NodeConnection } from '../cluster/node-connection.js';
import type { TopicMetadata } from '../cluster/topic-metadata-cache.js';
import { entriesIn, type FetchedPartition, type LogEntry } from '../codec/fetch-response.js';
import type { ConnectionContext } from '../connection-context.js';
import { READ_COMMITTED } from '../driver.js';
import { KafkaProtocolError, isRetriable } from '../errors.js';

/** How long a broker delays the response to a fetch that finds no records. */
const FETCH_MAX_WAIT = 500;
const NO_SESSION = [0, -1] as const;

export interface FetchListener {
  /**
   * How many bytes to fetch at a time, or 0 to fetch nothing at present. The buffer holds up to about twice as many for
   * each broker.
   */
  readonly maxFetchBytes: number;
  onEntries(): void;
  /** The partition no longer has the offset `next`, and its log now begins at `start`. */
  onOffsetOutOfRange(partition: number, next: number, start: number): void;
  onUnreadable(error: JmsError): void;
  onLost(error: JmsError): void;
}

interface FetchPosition {
  readonly partition: number;
  next: number;
  isFetching: boolean;
  isUnreadable?: true;
  /** The offset that was last reported as unreadable. */
  reportedOffset?: number;
}

/** Fetches partitions of one topic into a buffer, with one request in flight to each leader. */
export class Fetcher {
  topic: TopicMetadata;
  readonly #context: ConnectionContext;
  readonly #listener: FetchListener;
  readonly #positions = new Map<number, FetchPosition>();
  readonly #busyLeaders = new Set<number>();
  readonly #buffer = new Fifo<LogEntry>();
  readonly #stopping = new AbortController();
  #bufferedBytes = 0;
  #failures = 0;

  constructor(context: ConnectionContext, topic: TopicMetadata, listener: FetchListener) {
    this.#context = context;
    this.topic = topic;
    this.#listener = listener;
  }

  add(partition: number, offset: number): void {
    this.remove(partition);
    this.#positions.set(partition, { partition, next: offset, isFetching: false });
  }

  /** Moves the fetch position forward, and keeps the records that are already buffered. */
  skipTo(partition: number, offset: number): void {
    const position = this.#positions.get(partition) as FetchPosition;
    this.#advance(position, [{ fields: undefined, partition, offset: offset - 1 }]);
  }

  remove(partition: number): void {
    if (!this.#positions.delete(partition)) return;
    this.#bufferedBytes = 0;
    for (const entry of this.#buffer.takeAll()) if (entry.partition !== partition) this.#enqueue(entry);
  }

  take(): LogEntry | undefined {
    const entry = this.#buffer.shift();
    if (entry) this.#bufferedBytes -= sizeOf(entry);
    return entry;
  }

  /** Whether everything before these offsets has been taken. */
  hasReached(ends: ReadonlyMap<number, number>): boolean {
    return (
      this.#buffer.size === 0 &&
      [...this.#positions.values()].every(
        ({ partition, next, isUnreadable }) => isUnreadable ?? next >= (ends.get(partition) ?? 0),
      )
    );
  }

  /** Sends a fetch to each leader that has none in flight, unless the buffer is full. */
  sendFetches(): void {
    const { maxFetchBytes } = this.#listener;
    if (this.#bufferedBytes >= maxFetchBytes || this.#stopping.signal.aborted) return;
    for (const position of this.#positions.values()) {
      const leader = this.#leaderOf(position.partition);
      if (isFetchable(position) && !this.#busyLeaders.has(leader)) void this.#fetch(leader, maxFetchBytes);
    }
  }

  stop(): void {
    this.#stopping.abort(closedError('consumer'));
  }

  #leaderOf(partition: number): number {
    return this.topic.leaders[partition] ?? -1;
  }

  async #fetch(leader: number, bytes: number): Promise<void> {
    const { cluster, topics } = this.#context;
    const positions = [...this.#positions.values()].filter(
      (each) => isFetchable(each) && this.#leaderOf(each.partition) === leader,
    );
    const setFetching = (isFetching: boolean) => {
      for (const position of positions) position.isFetching = isFetching;
    };
    this.#busyLeaders.add(leader);
    setFetching(true);
    try {
      await this.#read(leader, positions, bytes).catch(async (error: unknown) => {
        if (!isRetriable(error)) throw error;
        this.#failures++;
        if (await cluster.backOff(error, this.#failures, this.#stopping.signal))
          this.topic = await topics.refresh(this.topic);
        cluster.ended.throwIfAborted();
      });
    } catch (error) {
      if (!this.#stopping.signal.aborted) this.#listener.onLost(toJmsError(error, 'BROKER_REFUSED', 'Fetching failed'));
      return;
    }
    setFetching(false);
    this.#busyLeaders.delete(leader);
    if (this.#stopping.signal.aborted) return;
    this.#listener.onEntries();
    this.sendFetches();
  }

  /** Buffers the records of the partitions that succeeded, and then fails with the first error of the others. */
  async #read(leader: number, positions: readonly FetchPosition[], bytes: number): Promise<void> {
    const { cluster } = this.#context;
    const partitions = positions.map(({ partition, next }) => ({
      partition,
      fetchOffset: BigInt(next),
      partitionMaxBytes: bytes,
      currentLeaderEpoch: -1,
      lastFetchedEpoch: -1,
    }));
    const wanted = [{ topicId: this.topic.id, partitions }];
    const send = (connection: NodeConnection) =>
      connection.fetch([FETCH_MAX_WAIT, 1, bytes, READ_COMMITTED, ...NO_SESSION, wanted, [], '']);
    const { errorCode, partitions: responses } = await cluster.pool.withDedicated(cluster.endpointOf(leader), send);
    let firstError = errorCode === 0 ? undefined : new KafkaProtocolError(errorCode);
    for (const fetched of responses) {
      const { partition } = fetched;
      const position = this.#positions.get(partition);
      if (position === undefined || !positions.includes(position)) continue;
      const error =
        fetched.errorCode &&
        new KafkaProtocolError(fetched.errorCode, null, `Kafka refused to read ${quote(this.topic.name)}`);
      // A corrupt batch is fetched again, because another leader may have an intact copy.
      if (error && error.id === 'CORRUPT_MESSAGE') this.#report(position, error);
      if (!error) this.#decode(position, fetched);
      else if (error.id !== 'OFFSET_OUT_OF_RANGE') firstError ??= error;
      else await this.#checkOutOfRange(position);
    }
    if (firstError) throw firstError;
    this.#failures = 0;
  }

  /**
   * A former leader that is catching up also reports an offset as out of range, so the range is confirmed with the
   * current leader.
   */
  async #checkOutOfRange(position: FetchPosition): Promise<void> {
    const { topics } = this.#context;
    const { partition, next } = position;
    this.topic = await topics.refresh(this.topic);
    const bound = async (which: 'start' | 'end') =>
      (await topics.offsets(this.topic, which, [partition])).get(partition) ?? 0;
    const [start, end] = await Promise.all([bound('start'), bound('end')]);
    if ((next < start || next > end) && this.#positions.get(partition) === position)
      this.#listener.onOffsetOutOfRange(partition, next, start);
  }

  /** A partition stops at a batch that cannot be read, while the other partitions continue. */
  #decode(position: FetchPosition, fetched: FetchedPartition): void {
    try {
      this.#advance(position, entriesIn(fetched, position.next));
    } catch (cause) {
      position.isUnreadable = true;
      this.#report(position, cause);
    }
  }

  #report(position: FetchPosition, cause: unknown): void {
    if (position.reportedOffset === position.next) return;
    position.reportedOffset = position.next;
    const where = `offset ${position.next} of partition ${position.partition} of ${quote(this.topic.name)}`;
    const reason = reasonOf(cause).replace(/\.$/, '');
    const problem = `The batch at ${where} cannot be read, and holds up that partition: ${reason}.`;
    this.#listener.onUnreadable(new JmsError('CONVERSION_FAILED', problem, { cause }));
  }

  #advance(position: FetchPosition, entries: Iterable<LogEntry>): void {
    const before = position.next;
    for (const entry of entries) {
      this.#enqueue(entry);
      position.next = entry.offset + 1;
    }
    if (position.next === before) return;
    // The broker fills a response in the order of the request, so this partition moves to the end and the others come
    // first next time.
    this.#positions.delete(position.partition);
    this.#positions.set(position.partition, position);
  }

  #enqueue(entry: LogEntry): void {
    this.#buffer.push(entry);
    this.#bufferedBytes += sizeOf(entry);
  }
}

/**
 * The size includes an estimate of the entry's object, because the number of tiny records would otherwise have no
 * bound.
 */
const sizeOf = ({ fields }: LogEntry) => (fields?.length ?? 0) + 64;

const isFetchable = ({ isFetching, isUnreadable }: FetchPosition) => !isFetching && !isUnreadable;
