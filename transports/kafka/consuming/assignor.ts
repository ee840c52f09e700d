// Kafka's cooperative assignment, in the encoding that Java consumers use, so that both can be in one group.
import type { Reader, Writer } from '@platformatic/kafka';
import { driver } from '../driver.js';

export const ASSIGNOR = 'cooperative-sticky';

/** By topic. */
export type Partitions = ReadonlyMap<string, readonly number[]>;

export interface Interest {
  readonly topics: readonly string[];
  readonly owned: Partitions;
}

const PLAIN = [false, false] as const;

const writePartitions = (writer: Writer, partitions: Partitions) =>
  writer.appendArray(
    [...partitions],
    (_, [topic, own]) => {
      writer.appendString(topic, false).appendArray([...own], (_, each) => void writer.appendInt32(each), ...PLAIN);
    },
    ...PLAIN,
  );

const readPartitions = (reader: Reader): Partitions =>
  new Map(
    reader.readArray(
      () => [reader.readString(false), reader.readArray(() => reader.readInt32(), ...PLAIN)] as const,
      ...PLAIN,
    ),
  );

export function encodeInterest({ topics, owned }: Interest, generation: number): Buffer {
  const writer = driver().Writer.create().appendInt16(2);
  writer.appendArray([...topics], (_, topic) => void writer.appendString(topic, false), ...PLAIN);
  // Java before 3.4 looks for the generation in the user data, and without it skips the handover of what is owned.
  writer.appendBytes(driver().Writer.create().appendInt32(generation).buffer, false);
  return writePartitions(writer, owned).appendInt32(generation).buffer;
}

export function decodeInterest(bytes: Buffer): Interest {
  const reader = driver().Reader.from(bytes);
  const version = reader.readInt16();
  const topics = reader.readArray(() => reader.readString(false), ...PLAIN);
  reader.readNullableBytes(false);
  return { topics, owned: version >= 1 ? readPartitions(reader) : new Map() };
}

export const encodeAssignment = (partitions: Partitions): Buffer =>
  writePartitions(driver().Writer.create().appendInt16(0), partitions).appendInt32(-1).buffer;

export const decodeAssignment = (bytes: Buffer): Partitions =>
  bytes.length === 0 ? new Map() : readPartitions(driver().Reader.from(bytes).skip(2));

/**
 * Spreads each topic evenly and moves as little as it can. A partition that has to move goes to nobody until its
 * owner has let it go, and has joined again to say so.
 */
export function assign(members: ReadonlyMap<string, Interest>, counts: ReadonlyMap<string, number>) {
  const assignments = new Map(Array.from(members.keys(), (id) => [id, new Map<string, number[]>()]));
  for (const [topic, count] of counts) {
    const free = new Set(Array.from({ length: count }, (_, index) => index));
    const held = new Set<number>();
    const readers = [...members]
      .filter(([, { topics }]) => topics.includes(topic))
      .map(([id, { owned }]) => ({ id, owned: owned.get(topic) ?? [], share: [] as number[] }))
      .sort((a, b) => b.owned.length - a.owned.length || (a.id < b.id ? -1 : 1));
    const quota = (rank: number) => Math.floor(count / readers.length) + Number(rank < count % readers.length);
    const fill = (share: number[], rank: number, from: Iterable<number>) => {
      for (const partition of from) if (share.length < quota(rank) && free.delete(partition)) share.push(partition);
    };
    readers.forEach(({ share, owned }, rank) => fill(share, rank, owned));
    for (const { owned } of members.values()) for (const partition of owned.get(topic) ?? []) held.add(partition);
    readers.forEach(({ id, share, owned }, rank) => {
      fill(share, rank, free);
      assignments.get(id)?.set(
        topic,
        share.filter((partition) => owned.includes(partition) || !held.has(partition)),
      );
    });
  }
  return assignments;
}
