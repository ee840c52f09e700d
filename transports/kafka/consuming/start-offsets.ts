import type { StartPosition } from '../../../src/transport/toolkit.js';
import { isDate } from '../../../src/transport/toolkit.js';
import type { TopicMetadata, TopicMetadataCache } from '../cluster/topic-metadata-cache.js';
import { formatMetadata, parseMetadata } from './commit-metadata.js';
import type { OffsetAndMetadata } from './offset-tracker.js';
import type { PartitionOffsets } from './partition-assignment.js';

/** Lists where the partitions begin for a reader that starts at `position`. */
export async function offsetsAt(
  topics: TopicMetadataCache,
  topic: TopicMetadata,
  position: StartPosition,
  partitions = [...topic.leaders.keys()],
): Promise<PartitionOffsets> {
  // The ends come first, so that a record which is sent between the two requests is not skipped.
  const bounds = await topics.offsetsWithEpochs(topic, position === 'start' ? 'start' : 'end', partitions);
  const dated = isDate(position) ? await topics.offsetsWithEpochs(topic, position, partitions) : undefined;
  return new Map(
    Array.from(bounds, ([partition, bound]) => {
      const { offset, leaderEpoch } = dated?.get(partition) ?? bound;
      return [partition, { offset, metadata: '', leaderEpoch }];
    }),
  );
}

/**
 * Resolves with the time up to which a group has consumed all the partitions that it has offsets for. That is the time
 * of a record, which ListOffsets gives only by a binary search. It is undefined if no consumed record is left.
 */
export async function consumedUntil(
  topics: TopicMetadataCache,
  topic: TopicMetadata,
  committed: PartitionOffsets,
): Promise<Date | undefined> {
  const consumedSince = async (time: number, partitions: number[]) => {
    const found = await topics.offsets(topic, new Date(time), partitions);
    return partitions.filter((each) => (found.get(each) ?? Infinity) < (committed.get(each)?.offset ?? 0));
  };
  const partitions = await consumedSince(0, [...committed.keys()]);
  if (partitions.length === 0) return undefined;
  let consumed = 0;
  let unconsumed = Date.now() + 1;
  while (unconsumed - consumed > 1) {
    const middle = Math.floor((consumed + unconsumed) / 2);
    if ((await consumedSince(middle, partitions)).length === partitions.length) consumed = middle;
    else unconsumed = middle;
  }
  return new Date(unconsumed);
}

/** How many partitions the topic had when the group's start was chosen, if one of its commits says so. */
export function initialPartitionsIn(committed: PartitionOffsets): number | undefined {
  const counts = Array.from(committed.values(), (each) => parseMetadata(each).initialPartitions ?? Infinity);
  const least = counts.reduce((a, b) => Math.min(a, b), Infinity);
  return least === Infinity ? undefined : least;
}

/** Where a group begins in the partitions that it has no offset for. */
export class StartOffsets {
  readonly #topics: TopicMetadataCache;
  readonly #topic: TopicMetadata;
  readonly #chosen: PartitionOffsets;
  readonly #initialPartitions: number | undefined;

  /** A partition that is not in `chosen` is read from its start. `initialPartitions` is noted in every commit. */
  constructor(topics: TopicMetadataCache, topic: TopicMetadata, chosen: PartitionOffsets, initialPartitions?: number) {
    this.#topics = topics;
    this.#topic = topic;
    this.#chosen = chosen;
    this.#initialPartitions = initialPartitions;
  }

  get toCommit(): PartitionOffsets {
    return this.#withNote(this.#chosen);
  }

  /** Adds the start of each of the partitions that has no committed offset. */
  async complete(partitions: readonly number[], committed: PartitionOffsets): Promise<PartitionOffsets> {
    const knownOffset = (partition: number) => committed.get(partition) ?? this.#chosen.get(partition);
    const others = partitions.filter((partition) => knownOffset(partition) === undefined);
    const starts = await this.#topics.availableOffsets(this.#topic, 'start', others);
    const startOf = (partition: number) => ({ offset: starts.get(partition)?.offset ?? 0, metadata: '' });
    return this.#withNote(new Map(partitions.map((each) => [each, knownOffset(each) ?? startOf(each)])));
  }

  #withNote(offsets: PartitionOffsets): PartitionOffsets {
    const initialPartitions = this.#initialPartitions;
    if (initialPartitions === undefined) return offsets;
    const noted = (commit: OffsetAndMetadata) => ({
      ...commit,
      metadata: formatMetadata(commit.offset, { ...parseMetadata(commit), initialPartitions }),
    });
    return new Map(Array.from(offsets, ([partition, commit]) => [partition, noted(commit)]));
  }
}
