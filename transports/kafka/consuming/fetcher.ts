import { Fifo, JmsError, closedError, quote, reasonOf, toJmsError } from '../../../src/transport/toolkit.js';
import type { Link } from '../cluster/link.js';
import type { Topic } from '../cluster/topics.js';
import { entriesIn, type Entry, type FetchedPartition } from '../codec/fetched.js';
import { READ_COMMITTED } from '../driver.js';
import { Refusal, isPassing } from '../errors.js';
import type { Peer } from '../peer.js';

/** How long a broker holds a fetch that finds nothing. */
const POLL_TIME = 500;
const NO_SESSION = [0, -1] as const;

export interface FetchListener {
  /** How many bytes to fetch at a time. It holds up to about twice that for each broker. 0 for none at present. */
  readonly appetite: number;
  onEntries(): void;
  /** The partition no longer has the offset that was next, and now begins at `start`. */
  onGone(partition: number, next: number, start: number): void;
  onUnreadable(error: JmsError): void;
  onLost(error: JmsError): void;
}

interface Cursor {
  readonly partition: number;
  next: number;
  isBusy: boolean;
  isStuck?: true;
  /** The offset that was last reported as unreadable. */
  reported?: number;
}

/** Reads partitions of one topic into a buffer, with one fetch on its way to each of their leaders. */
export class Fetcher {
  topic: Topic;
  readonly #peer: Peer;
  readonly #listener: FetchListener;
  readonly #cursors = new Map<number, Cursor>();
  readonly #busyLeaders = new Set<number>();
  readonly #buffer = new Fifo<Entry>();
  readonly #stopping = new AbortController();
  #bufferedBytes = 0;
  #failures = 0;

  constructor(peer: Peer, topic: Topic, listener: FetchListener) {
    this.#peer = peer;
    this.topic = topic;
    this.#listener = listener;
  }

  add(partition: number, offset: number): void {
    this.remove(partition);
    this.#cursors.set(partition, { partition, next: offset, isBusy: false });
  }

  /** Keeps what it has buffered. */
  skipTo(partition: number, offset: number): void {
    const cursor = this.#cursors.get(partition) as Cursor;
    this.#advance(cursor, [{ fields: undefined, partition, offset: offset - 1 }]);
  }

  remove(partition: number): void {
    if (!this.#cursors.delete(partition)) return;
    this.#bufferedBytes = 0;
    for (const entry of this.#buffer.takeAll()) if (entry.partition !== partition) this.#keep(entry);
  }

  take(): Entry | undefined {
    const entry = this.#buffer.shift();
    if (entry) this.#bufferedBytes -= sizeOf(entry);
    return entry;
  }

  /** Whether everything before these offsets has been taken. */
  hasReached(ends: ReadonlyMap<number, number>): boolean {
    return (
      this.#buffer.size === 0 &&
      [...this.#cursors.values()].every(({ partition, next, isStuck }) => isStuck ?? next >= (ends.get(partition) ?? 0))
    );
  }

  /** Starts the fetches that are due. */
  topUp(): void {
    const { appetite } = this.#listener;
    if (this.#bufferedBytes >= appetite || this.#stopping.signal.aborted) return;
    for (const cursor of this.#cursors.values()) {
      const leader = this.#leaderOf(cursor.partition);
      if (isDue(cursor) && !this.#busyLeaders.has(leader)) void this.#fetch(leader, appetite);
    }
  }

  stop(): void {
    this.#stopping.abort(closedError('consumer'));
  }

  #leaderOf(partition: number): number {
    return this.topic.leaders[partition] ?? -1;
  }

  async #fetch(leader: number, bytes: number): Promise<void> {
    const { cluster, topics } = this.#peer;
    const cursors = [...this.#cursors.values()].filter(
      (each) => isDue(each) && this.#leaderOf(each.partition) === leader,
    );
    const setBusy = (isBusy: boolean) => cursors.forEach((cursor) => (cursor.isBusy = isBusy));
    this.#busyLeaders.add(leader);
    setBusy(true);
    try {
      await this.#read(leader, cursors, bytes).catch(async (error: unknown) => {
        if (!isPassing(error)) throw error;
        if (await cluster.recover(error, ++this.#failures, this.#stopping.signal))
          this.topic = await topics.refresh(this.topic);
        cluster.ended.throwIfAborted();
      });
    } catch (error) {
      if (!this.#stopping.signal.aborted) this.#listener.onLost(toJmsError(error, 'BROKER_REFUSED', 'Fetching failed'));
      return;
    }
    setBusy(false);
    this.#busyLeaders.delete(leader);
    if (this.#stopping.signal.aborted) return;
    this.#listener.onEntries();
    this.topUp();
  }

  /** Fails with the first refusal, after it has kept what the other partitions gave. */
  async #read(leader: number, cursors: readonly Cursor[], bytes: number): Promise<void> {
    const { cluster } = this.#peer;
    const partitions = cursors.map(({ partition, next }) => ({
      partition,
      fetchOffset: BigInt(next),
      partitionMaxBytes: bytes,
      currentLeaderEpoch: -1,
      lastFetchedEpoch: -1,
    }));
    const wanted = [{ topicId: this.topic.id, partitions }];
    const ask = (link: Link) => link.fetch([POLL_TIME, 1, bytes, READ_COMMITTED, ...NO_SESSION, wanted, [], '']);
    const { errorCode, partitions: answers } = await cluster.links.withOwn(cluster.endpointOf(leader), ask);
    let refusal = errorCode === 0 ? undefined : new Refusal(errorCode);
    for (const fetched of answers) {
      const { partition } = fetched;
      const cursor = this.#cursors.get(partition);
      if (cursor === undefined || !cursors.includes(cursor)) continue;
      const own =
        fetched.errorCode && new Refusal(fetched.errorCode, null, `Kafka refused to read ${quote(this.topic.name)}`);
      // It is asked for again, as another leader may have a sound copy.
      if (own && own.id === 'CORRUPT_MESSAGE') this.#report(cursor, own);
      if (!own) this.#unpack(cursor, fetched);
      else if (own.id !== 'OFFSET_OUT_OF_RANGE') refusal ??= own;
      else await this.#relocate(cursor);
    }
    if (refusal) throw refusal;
    this.#failures = 0;
  }

  /** A former leader that is catching up finds an offset out of range too, so the present one is asked. */
  async #relocate(cursor: Cursor): Promise<void> {
    const { topics } = this.#peer;
    const { partition, next } = cursor;
    this.topic = await topics.refresh(this.topic);
    const bound = async (which: 'start' | 'end') =>
      (await topics.offsets(this.topic, which, [partition])).get(partition) ?? 0;
    const [start, end] = await Promise.all([bound('start'), bound('end')]);
    if ((next < start || next > end) && this.#cursors.get(partition) === cursor)
      this.#listener.onGone(partition, next, start);
  }

  /** A partition stops at a batch that cannot be read, and the others go on. */
  #unpack(cursor: Cursor, fetched: FetchedPartition): void {
    try {
      this.#advance(cursor, entriesIn(fetched, cursor.next));
    } catch (cause) {
      cursor.isStuck = true;
      this.#report(cursor, cause);
    }
  }

  #report(cursor: Cursor, cause: unknown): void {
    if (cursor.reported === cursor.next) return;
    cursor.reported = cursor.next;
    const where = `offset ${cursor.next} of partition ${cursor.partition} of ${quote(this.topic.name)}`;
    const reason = reasonOf(cause).replace(/\.$/, '');
    const problem = `The batch at ${where} cannot be read, and holds up that partition: ${reason}.`;
    this.#listener.onUnreadable(new JmsError('CONVERSION_FAILED', problem, { cause }));
  }

  #advance(cursor: Cursor, entries: Iterable<Entry>): void {
    const before = cursor.next;
    for (const entry of entries) {
      this.#keep(entry);
      cursor.next = entry.offset + 1;
    }
    if (cursor.next === before) return;
    // The broker fills an answer in the order asked, so the others come first next time.
    this.#cursors.delete(cursor.partition);
    this.#cursors.set(cursor.partition, cursor);
  }

  #keep(entry: Entry): void {
    this.#buffer.push(entry);
    this.#bufferedBytes += sizeOf(entry);
  }
}

/** What an entry takes in memory beyond its bytes counts too, or tiny records would have no bound. */
const sizeOf = ({ fields }: Entry) => (fields?.length ?? 0) + 64;

const isDue = ({ isBusy, isStuck }: Cursor) => !isBusy && !isStuck;
