// The cooperative sticky assignor, in the encoding that Java consumers use, so that they can share a group with
// jmskit's.
import type { Reader, Writer } from '@platformatic/kafka';
import { driver } from '../driver.js';

export const ASSIGNOR = 'cooperative-sticky';

/** Partition numbers by topic name. */
export type PartitionsByTopic = ReadonlyMap<string, readonly number[]>;

export interface MemberSubscription {
  readonly topics: readonly string[];
  readonly owned: PartitionsByTopic;
}

const NON_COMPACT = [false, false] as const;

const writePartitions = (writer: Writer, partitions: PartitionsByTopic) =>
  writer.appendArray(
    [...partitions],
    (_, [topic, own]) => {
      writer
        .appendString(topic, false)
        .appendArray([...own], (_, each) => void writer.appendInt32(each), ...NON_COMPACT);
    },
    ...NON_COMPACT,
  );

const readPartitions = (reader: Reader): PartitionsByTopic =>
  new Map(
    reader.readArray(
      () => [reader.readString(false), reader.readArray(() => reader.readInt32(), ...NON_COMPACT)] as const,
      ...NON_COMPACT,
    ),
  );

export function encodeSubscription({ topics, owned }: MemberSubscription, generation: number): Buffer {
  const writer = driver().Writer.create().appendInt16(2);
  writer.appendArray([...topics], (_, topic) => void writer.appendString(topic, false), ...NON_COMPACT);
  // Java clients before 3.4 read the generation from the user data. Without it they ignore the owned partitions, and
  // reassign them without a revocation.
  writer.appendBytes(driver().Writer.create().appendInt32(generation).buffer, false);
  return writePartitions(writer, owned).appendInt32(generation).buffer;
}

export function decodeSubscription(bytes: Buffer): MemberSubscription {
  const reader = driver().Reader.from(bytes);
  const version = reader.readInt16();
  const topics = reader.readArray(() => reader.readString(false), ...NON_COMPACT);
  reader.readNullableBytes(false);
  return { topics, owned: version >= 1 ? readPartitions(reader) : new Map() };
}

export const encodeAssignment = (partitions: PartitionsByTopic): Buffer =>
  writePartitions(driver().Writer.create().appendInt16(0), partitions).appendInt32(-1).buffer;

export const decodeAssignment = (bytes: Buffer): PartitionsByTopic =>
  bytes.length === 0 ? new Map() : readPartitions(driver().Reader.from(bytes).skip(2));

/**
 * Spreads each topic evenly over its subscribers, and moves as few partitions as possible. A partition that has to move
 * is assigned to nobody until its owner has released it and rejoined the group.
 */
export function assign(members: ReadonlyMap<string, MemberSubscription>, counts: ReadonlyMap<string, number>) {
  const assignments = new Map(Array.from(members.keys(), (id) => [id, new Map<string, number[]>()]));
  for (const [topic, count] of counts) {
    const free = new Set(Array.from({ length: count }, (_, index) => index));
    const ownedByAnyone = new Set<number>();
    const subscribers = [...members]
      .filter(([, { topics }]) => topics.includes(topic))
      .map(([id, { owned }]) => ({ id, owned: owned.get(topic) ?? [], assigned: [] as number[] }))
      .sort((a, b) => b.owned.length - a.owned.length || (a.id < b.id ? -1 : 1));
    const quota = (rank: number) => Math.floor(count / subscribers.length) + Number(rank < count % subscribers.length);
    const fill = (assigned: number[], rank: number, from: Iterable<number>) => {
      for (const partition of from)
        if (assigned.length < quota(rank) && free.delete(partition)) assigned.push(partition);
    };
    subscribers.forEach(({ assigned, owned }, rank) => fill(assigned, rank, owned));
    for (const { owned } of members.values())
      for (const partition of owned.get(topic) ?? []) ownedByAnyone.add(partition);
    subscribers.forEach(({ id, assigned, owned }, rank) => {
      fill(assigned, rank, free);
      assignments.get(id)?.set(
        topic,
        assigned.filter((partition) => owned.includes(partition) || !ownedByAnyone.has(partition)),
      );
    });
  }
  return assignments;
}
