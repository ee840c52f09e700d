import { JmsError, Mutex, noop, quote, toJmsError } from '../../../src/transport/toolkit.js';
import { METADATA_MAX_AGE, type TopicMetadata } from '../cluster/topic-metadata-cache.js';
import type { RawRecord } from '../codec/fetch-response.js';
import type { ConnectionContext } from '../connection-context.js';
import { Fetcher, type FetchListener } from './fetcher.js';
import { OffsetTracker } from './offset-tracker.js';
import type {
  PartitionAssignment,
  PartitionOffsets,
  RebalanceListener,
  TxnOffsetCommit,
} from './partition-assignment.js';

/** Acknowledgements are batched for this long. If the process dies meanwhile, their records are delivered again. */
const COMMIT_DELAY = 50;

/** A record that has been delivered to the consumer. */
export interface InFlightRecord {
  readonly owner: AssignedPartitions;
  readonly tracker: OffsetTracker;
  readonly raw: RawRecord;
  /** The number of earlier delivery attempts. */
  readonly attempts: number;
}

export type RecordListener = Omit<FetchListener, 'onOffsetOutOfRange'>;

interface PartitionState {
  /** Undefined until the committed offset has been fetched. */
  tracker: OffsetTracker | undefined;
  /** Whether the partition started at a committed offset, so that deleted offsets after it are a loss to report. */
  hadCommittedOffset?: boolean;
  /** Set from the partition's revocation until its release. */
  revocation: { readonly timer: NodeJS.Timeout; isOverdue: boolean } | undefined;
}

/**
 * The partitions that are assigned to a consumer, and their offsets. A revoked partition is released only when its
 * records are acknowledged and committed, so that the next owner neither repeats nor overtakes them.
 */
export class AssignedPartitions implements RebalanceListener {
  readonly assignment: PartitionAssignment;
  /** Commits run one at a time, because the broker keeps whichever offset it receives last. */
  readonly commitLock = new Mutex();
  readonly #context: ConnectionContext;
  readonly #listener: RecordListener;
  readonly #fetcher: Fetcher;
  readonly #states = new Map<number, PartitionState>();
  readonly #metadataTimer: NodeJS.Timeout;
  #loading: Promise<unknown> = Promise.resolve();

  #commitTimer: NodeJS.Timeout | undefined;
  /**
   * The partition count at the last rebalance request. It is kept apart because the fetcher may learn of new partitions
   * first.
   */
  #knownPartitionCount: number;
  #isClosing = false;
  #loss: JmsError | undefined;

  constructor(
    context: ConnectionContext,
    topic: TopicMetadata,
    createAssignment: (listener: RebalanceListener) => PartitionAssignment,
    listener: RecordListener,
  ) {
    this.#context = context;
    this.#listener = listener;
    this.#fetcher = new Fetcher(context, topic, {
      get maxFetchBytes() {
        return listener.maxFetchBytes;
      },
      onEntries: () => listener.onEntries(),
      onOffsetOutOfRange: (partition, next, start) => this.#resetOffset(partition, next, start),
      onUnreadable: (error) => listener.onUnreadable(error),
      onLost: (error) => this.onLost(error),
    });
    this.#knownPartitionCount = topic.leaders.length;
    this.assignment = createAssignment(this);
    this.#metadataTimer = setInterval(() => void this.#refreshMetadata().catch(this.#fail), METADATA_MAX_AGE).unref();
  }

  get owned(): number[] {
    return [...this.#states.keys()];
  }

  get partitionCount(): number {
    return this.#fetcher.topic.leaders.length;
  }

  get isFullyAcknowledged(): boolean {
    return [...this.#states.values()].every(({ tracker }) => tracker?.isFullyAcknowledged ?? true);
  }

  onAssigned(partitions: readonly number[]): void {
    if (this.#isClosing) return;
    for (const [partition, state] of this.#states) {
      if (partitions.includes(partition)) this.#cancelRevocation(partition, state);
      else this.#revoke(partition, state);
    }
    const added = partitions.filter((partition) => !this.#states.has(partition));
    if (added.length > 0) this.#loading = Promise.all([this.#loading, this.#load(added).catch(this.#fail)]).then(noop);
    this.#fetcher.sendFetches();
  }

  /**
   * The next record to deliver. It counts as acknowledged unless the caller marks it as unacknowledged in its tracker.
   */
  next(): InFlightRecord | undefined {
    for (let entry = this.#fetcher.take(); entry; entry = this.#fetcher.take()) {
      const tracker = this.#states.get(entry.partition)?.tracker as OffsetTracker;
      const attempts = tracker.advanceTo(entry.offset);
      this.#commitSoon();
      if (entry.fields !== undefined && attempts !== undefined) return { owner: this, tracker, raw: entry, attempts };
    }
    return undefined;
  }

  sendFetches(): void {
    this.#fetcher.sendFetches();
  }

  /** Resolves with a function that tells whether every record that is available now has been taken. */
  async snapshotEnd(): Promise<() => boolean> {
    await this.assignment.assigned();
    await this.#loading;
    const ends = await this.#context.topics.offsets(this.#fetcher.topic, 'end', this.owned);
    return () => this.#fetcher.hasReached(ends);
  }

  owns({ tracker, raw }: InFlightRecord): boolean {
    return this.#loss === undefined && this.#states.get(raw.partition)?.tracker === tracker;
  }

  throwIfLost(): void {
    if (this.#loss) throw this.#loss;
  }

  acknowledge({ tracker, raw }: InFlightRecord): void {
    tracker.acknowledge(raw.offset);
    this.#commitSoon();
  }

  /** The caller must hold `commitLock`. */
  async commitInTransaction(transaction: TxnOffsetCommit, records: readonly InFlightRecord[]): Promise<void> {
    const offsets: PartitionOffsets = new Map();
    for (const { tracker, raw } of records) {
      if (offsets.has(raw.partition)) continue;
      const committing = records.filter((record) => record.tracker === tracker).map((record) => record.raw.offset);
      offsets.set(raw.partition, tracker.toCommit(new Set(committing)));
    }
    await this.assignment.commitOffsets(offsets, transaction);
  }

  /** Commits the offsets, and leaves the group. */
  async close(): Promise<void> {
    this.#stop();
    await this.#commit().finally(() => this.assignment.leave());
  }

  /** Leaves the group without another commit. */
  onLost(error: JmsError): void {
    if (this.#loss) return;
    this.#loss = error;
    this.#stop();
    void this.assignment.leave();
    this.#listener.onLost(error);
  }

  readonly #fail = (error: unknown): void => {
    if (!this.#isClosing) this.onLost(toJmsError(error, 'BROKER_REFUSED', 'Consuming failed'));
  };

  #stop(): void {
    this.#isClosing = true;
    this.#fetcher.stop();
    clearInterval(this.#metadataTimer);
    clearTimeout(this.#commitTimer);
    for (const { revocation } of this.#states.values()) clearTimeout(revocation?.timer);
  }

  async #load(partitions: readonly number[]): Promise<void> {
    const states = partitions.map((partition): [number, PartitionState] => [
      partition,
      { tracker: undefined, revocation: undefined },
    ]);
    for (const [partition, state] of states) this.#states.set(partition, state);
    if (partitions.some((partition) => partition >= this.partitionCount)) await this.#refreshMetadata();
    const committed = await this.assignment.fetchOffsets(partitions);
    for (const [partition, state] of states) {
      if (this.#states.get(partition) !== state) continue;
      state.hadCommittedOffset = committed.has(partition);
      state.tracker = new OffsetTracker(committed.get(partition) ?? { offset: 0, metadata: '' });
      if (!state.revocation) this.#fetcher.add(partition, state.tracker.position);
    }
    this.#fetcher.sendFetches();
  }

  #cancelRevocation(partition: number, state: PartitionState): void {
    if (state.revocation === undefined) return;
    clearTimeout(state.revocation.timer);
    state.revocation = undefined;
    if (state.tracker) this.#fetcher.add(partition, state.tracker.position);
  }

  #revoke(partition: number, state: PartitionState): void {
    if (state.revocation) return;
    const giveUp = () => {
      revocation.isOverdue = true;
      this.#commitSoon();
    };
    const revocation = { timer: setTimeout(giveUp, this.#context.settings.handoverTimeout), isOverdue: false };
    state.revocation = revocation;
    this.#fetcher.remove(partition);
    this.#commitSoon();
    this.#listener.onEntries();
  }

  #resetOffset(partition: number, next: number, start: number): void {
    const state = this.#states.get(partition) as PartitionState;
    const tracker = state.tracker as OffsetTracker;
    const where = `partition ${partition} of ${quote(this.#fetcher.topic.name)}`;
    if (start <= next) {
      state.tracker = new OffsetTracker({ offset: start, metadata: '' });
      const problem = `The log of ${where} has been cut back before offset ${next}, so it is read again from its start.`;
      this.#listener.onUnreadable(new JmsError('NOT_FOUND', problem));
    } else if (next > 0 || state.hadCommittedOffset) {
      const problem = `Kafka deleted the offsets from ${next} to ${start - 1} of ${where} before they were read.`;
      this.#listener.onUnreadable(new JmsError('NOT_FOUND', `${problem} Raise the topic's retention.`));
    }
    // After a gap the buffered records are kept, because the broker no longer has them.
    if (state.tracker === tracker) this.#fetcher.skipTo(partition, start);
    else this.#fetcher.add(partition, start);
  }

  async #refreshMetadata(): Promise<void> {
    this.#fetcher.topic = await this.#context.topics.refresh(this.#fetcher.topic);
    if (this.partitionCount <= this.#knownPartitionCount) return;
    this.#knownPartitionCount = this.partitionCount;
    this.assignment.requestRebalance();
  }

  #commitSoon(): void {
    if (this.#isClosing) return;
    this.#commitTimer ??= setTimeout(() => void this.#commit().catch(this.#fail), COMMIT_DELAY);
  }

  #commit(): Promise<void> {
    return this.commitLock.run(() => this.#commitAndRelease());
  }

  async #commitAndRelease(): Promise<void> {
    this.#commitTimer = undefined;
    try {
      this.throwIfLost();
      const offsets: PartitionOffsets = new Map();
      const released = new Map<number, PartitionState['revocation']>();
      for (const [partition, { tracker, revocation }] of this.#states) {
        if (revocation && (revocation.isOverdue || (tracker?.isFullyAcknowledged ?? true)))
          released.set(partition, revocation);
        if (!tracker?.isDirty) continue;
        tracker.isDirty = false;
        offsets.set(partition, tracker.toCommit());
      }
      if (offsets.size > 0) await this.assignment.commitOffsets(offsets);
      for (const [partition, revocation] of released) {
        if (this.#states.get(partition)?.revocation !== revocation) continue;
        clearTimeout(revocation?.timer);
        this.#states.delete(partition);
        this.assignment.requestRebalance();
      }
    } catch (error) {
      // The final commit at close has to repeat the offsets that this one failed to store.
      for (const { tracker } of this.#states.values()) if (tracker) tracker.isDirty = true;
      throw error;
    }
  }
}
