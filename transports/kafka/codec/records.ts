// Writes record batches and the request that carries them. The driver allocates a buffer for every field.
import { driver } from '../driver.js';

export type Header = readonly [name: string, value: Buffer | string];

type Field = Buffer | string | undefined;

export interface EncodedRecord {
  readonly key: Buffer | undefined;
  /** Its key, value and headers, which are the same wherever it is in a batch. */
  readonly fields: Buffer;
  readonly timestamp: number;
}

export interface ProducerIdentity {
  readonly producerId: bigint;
  readonly producerEpoch: number;
}

export interface PartitionBatch {
  readonly topic: string;
  readonly partition: number;
  readonly bytes: Buffer;
}

export const BATCH_HEAD = 61;
const CHECKED_FROM = 21;
export const IS_TRANSACTIONAL = 1 << 4;
const ALL_REPLICAS = -1;
/** A length, the attributes, and the distances in time and offset from the first record. */
export const MAX_RECORD_HEAD = 5 + 1 + 8 + 5;

const zigzag = (value: number) => (value < 0 ? -2 * value - 1 : 2 * value);

function varintSize(value: number): number {
  let size = 1;
  for (let rest = value; rest >= 128; rest = Math.floor(rest / 128)) size++;
  return size;
}

function writeVarint(target: Buffer, from: number, value: number): number {
  let at = from;
  let rest = value;
  for (; rest >= 128; rest = Math.floor(rest / 128)) target[at++] = (rest % 128) | 128;
  target[at] = rest;
  return at + 1;
}

/** For a short text, a loop is quicker than a call into Node.js. */
const SHORT = 64;

function lengthOf(field: Field): number {
  if (typeof field !== 'string') return field?.length ?? -1;
  let bits = field.length > SHORT ? 128 : 0;
  for (let at = 0; at < field.length && bits < 128; at++) bits |= field.charCodeAt(at);
  return bits < 128 ? field.length : Buffer.byteLength(field);
}

function sizeOf(field: Field): number {
  const length = lengthOf(field);
  return varintSize(zigzag(length)) + Math.max(length, 0);
}

function writeField(target: Buffer, from: number, field: Field): number {
  const length = lengthOf(field);
  const start = writeVarint(target, from, zigzag(length));
  if (field === undefined) return start;
  if (typeof field !== 'string') target.set(field, start);
  else if (length > SHORT || length !== field.length) target.write(field, start);
  else for (let at = 0; at < length; at++) target[start + at] = field.charCodeAt(at);
  return start + length;
}

export function encodeRecord(
  key: Buffer | undefined,
  value: Buffer | undefined,
  headers: readonly Header[],
  timestamp: number,
): EncodedRecord {
  let size = sizeOf(key) + sizeOf(value) + varintSize(zigzag(headers.length));
  for (const [name, content] of headers) size += sizeOf(name) + sizeOf(content);
  const fields = Buffer.allocUnsafe(size);
  let at = writeVarint(fields, writeField(fields, writeField(fields, 0, key), value), zigzag(headers.length));
  for (const [name, content] of headers) at = writeField(fields, writeField(fields, at, name), content);
  return { key, fields, timestamp };
}

export function encodeBatch(
  records: readonly EncodedRecord[],
  { producerId, producerEpoch }: ProducerIdentity,
  sequence: number,
  isTransactional: boolean,
): Buffer {
  const room = Buffer.allocUnsafe(
    records.reduce((sum, { fields }) => sum + MAX_RECORD_HEAD + fields.length, BATCH_HEAD),
  );
  const first = records[0]?.timestamp ?? 0;
  let at = BATCH_HEAD;
  let latest = first;
  records.forEach(({ fields, timestamp }, index) => {
    const later = zigzag(timestamp - first);
    const further = zigzag(index);
    at = writeVarint(room, at, zigzag(1 + varintSize(later) + varintSize(further) + fields.length));
    room[at++] = 0;
    at = writeVarint(room, writeVarint(room, at, later), further);
    room.set(fields, at);
    at += fields.length;
    latest = Math.max(latest, timestamp);
  });
  const batch = room.subarray(0, at);
  batch.writeBigInt64BE(0n, 0); // The broker sets the offset,
  batch.writeInt32BE(at - 12, 8);
  batch.writeInt32BE(-1, 12); // and the leader's epoch.
  batch.writeInt8(driver().CURRENT_RECORD_VERSION, 16);
  batch.writeInt16BE(isTransactional ? IS_TRANSACTIONAL : 0, 21);
  batch.writeInt32BE(records.length - 1, 23);
  batch.writeBigInt64BE(BigInt(first), 27);
  batch.writeBigInt64BE(BigInt(latest), 35);
  batch.writeBigInt64BE(producerId, 43);
  batch.writeInt16BE(producerEpoch, 51);
  batch.writeInt32BE(sequence, 53);
  batch.writeInt32BE(records.length, 57);
  batch.writeUInt32BE(driver().crc32c(batch.subarray(CHECKED_FROM)), 17);
  return batch;
}

/** Version 9 of Produce. */
export function produceRequest(
  batches: readonly PartitionBatch[],
  transactionalId: string | undefined,
  timeout: number,
) {
  const topics = new Map<string, PartitionBatch[]>();
  for (const batch of batches) topics.set(batch.topic, [...(topics.get(batch.topic) ?? []), batch]);
  return driver()
    .Writer.create()
    .appendString(transactionalId)
    .appendInt16(ALL_REPLICAS)
    .appendInt32(timeout)
    .appendArray([...topics], (writer, [topic, own]) => {
      writer.appendString(topic).appendArray(own, (_, { partition, bytes }) => {
        writer.appendInt32(partition).appendBytes(bytes);
      });
    })
    .appendTaggedFields();
}
