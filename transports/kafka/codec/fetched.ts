// Reads the answer to a fetch. The driver would decode every record at once, and cannot unpack Java's Snappy.
import type { Reader } from '@platformatic/kafka';
import { driver } from '../driver.js';
import { BATCH_HEAD, IS_TRANSACTIONAL } from './records.js';

export interface FetchedPartition {
  readonly partition: number;
  readonly errorCode: number;
  /** Where each aborted transaction begins. */
  readonly aborts: readonly { readonly producerId: bigint; readonly firstOffset: number }[];
  readonly batches: Buffer;
}

export interface FetchAnswer {
  readonly errorCode: number;
  readonly partitions: readonly FetchedPartition[];
}

/** A record whose key, value and headers are still to be read. */
export interface Located {
  readonly partition: number;
  readonly offset: number;
  readonly timestamp: number;
  readonly fields: Buffer;
}

/** A record, or the last offset of a stretch that has nothing to read. */
export type Entry = Located | { readonly partition: number; readonly offset: number; readonly fields: undefined };

const LENGTH_END = 12;
const COMPRESSION = 0b111;
const HAS_APPEND_TIME = 1 << 3;
const IS_CONTROL = 1 << 5;
const JAVA_SNAPPY = Buffer.from('\x82SNAPPY\0', 'latin1');

/** Version 13 of Fetch, for one topic. */
export function readFetchAnswer(reader: Reader): FetchAnswer {
  const errorCode = reader.skip(4).readInt16();
  const readPartition = (): FetchedPartition => {
    const partition = reader.readInt32();
    const ownCode = reader.readInt16();
    const readAbort = () => ({ producerId: reader.readInt64(), firstOffset: Number(reader.readInt64()) });
    const aborts = reader.skip(24).readArray(readAbort);
    return { partition, errorCode: ownCode, aborts, batches: reader.skip(4).readBytes() };
  };
  return { errorCode, partitions: reader.skip(4).readArray(() => reader.skip(16).readArray(readPartition))[0] ?? [] };
}

/** Walks through the variable-length numbers and byte strings of records. */
export class FieldReader {
  readonly #bytes: Buffer;
  at = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  number(): number {
    let value = 0;
    for (let weight = 1, byte = 128; byte >= 128; weight *= 128) {
      byte = this.#bytes[this.at++] ?? 0;
      value += (byte & 127) * weight;
    }
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
  }

  bytes(): Buffer | undefined {
    const length = this.number();
    return length < 0 ? undefined : this.#bytes.subarray(this.at, (this.at += length));
  }

  text(): string {
    const length = Math.max(0, this.number());
    return this.#bytes.toString('utf8', this.at, (this.at += length));
  }
}

function unpacked(batch: Buffer): Buffer {
  const codec = batch.readInt16BE(21) & COMPRESSION;
  const packed = batch.subarray(BATCH_HEAD);
  if (codec === 0) return packed;
  const algorithm = driver().compressionsAlgorithmsByBitmask[codec];
  if (algorithm === undefined) throw new Error(`its compression, number ${codec}, is unknown`);
  const unpack = (bytes: Buffer) => algorithm.decompressSync(bytes);
  if (!packed.subarray(0, JAVA_SNAPPY.length).equals(JAVA_SNAPPY)) return unpack(packed);
  const blocks: Buffer[] = [];
  for (let at = 16; at < packed.length;) {
    const length = packed.readUInt32BE(at);
    blocks.push(unpack(packed.subarray(at + 4, (at += 4 + length))));
  }
  return Buffer.concat(blocks);
}

function* recordsIn(batch: Buffer, partition: number): Generator<Located> {
  const first = Number(batch.readBigInt64BE(0));
  const hasAppendTime = batch.readInt16BE(21) & HAS_APPEND_TIME;
  const time = Number(batch.readBigInt64BE(hasAppendTime ? 35 : 27));
  const bytes = unpacked(batch);
  const reader = new FieldReader(bytes);
  // Node.js unpacks only the first of several Zstandard frames, and the rest must not pass for compacted.
  for (let count = batch.readInt32BE(57); count > 0; count--) {
    const length = reader.number();
    const end = reader.at++ + length;
    if (length <= 0 || end > bytes.length) throw new Error('its records are cut short');
    const later = reader.number();
    const further = reader.number();
    yield {
      partition,
      offset: first + further,
      timestamp: hasAppendTime ? time : time + later,
      fields: bytes.subarray(reader.at, end),
    };
    reader.at = end;
  }
}

/** The key of a control record ends in its type. */
function isAbortMarker(batch: Buffer): boolean {
  const [marker] = recordsIn(batch, 0);
  return marker !== undefined && new FieldReader(marker.fields).bytes()?.readInt16BE(2) === 0;
}

/** The committed records from the offset `from` on. It fails where it reaches a batch that it cannot read. */
export function* entriesIn({ partition, aborts, batches }: FetchedPartition, from: number): Generator<Entry> {
  const upcoming = aborts.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  let next = from;
  for (let at = 0; at + LENGTH_END <= batches.length;) {
    const size = LENGTH_END + batches.readUInt32BE(at + 8);
    const batch = batches.subarray(at, (at += size));
    // The broker cuts the last one off at the limit.
    if (batch.length < size) return;
    if (batch[16] !== driver().CURRENT_RECORD_VERSION) throw new Error('it has the format from before Kafka 0.11');
    if (driver().crc32c(batch.subarray(21)) !== batch.readUInt32BE(17)) throw new Error('its checksum is wrong');

    const attributes = batch.readInt16BE(21);
    const producerId = batch.readBigInt64BE(43);
    const last = Number(batch.readBigInt64BE(0)) + batch.readInt32BE(23);
    for (let abort; (abort = upcoming.at(-1)) && abort.firstOffset <= last; upcoming.pop())
      aborting.add(abort.producerId);
    if (attributes & IS_CONTROL && isAbortMarker(batch)) aborting.delete(producerId);
    const isHidden = attributes & IS_CONTROL || (attributes & IS_TRANSACTIONAL && aborting.has(producerId));
    for (const record of isHidden ? [] : recordsIn(batch, partition)) {
      if (record.offset < next) continue;
      yield record;
      next = record.offset + 1;
    }
    if (next <= last) yield { partition, offset: last, fields: undefined };
    next = Math.max(next, last + 1);
  }
}
