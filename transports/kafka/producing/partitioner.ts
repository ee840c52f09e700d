import { randomInt } from 'node:crypto';
import type { EncodedRecord } from '../codec/records.js';

const MIX = 0x5bd1e995;
const SEED = 0x9747b28c;
/**
 * Records without a key stay on one partition for this many bytes, which is the default `batch.size` of the Java
 * client.
 */
const STICKY_BYTES = 16_384;

/** MurmurHash2 as Kafka uses it. The driver's implementation takes quadratic time. */
export function murmur2(key: Buffer): number {
  const whole = key.length & ~3;
  let hash = SEED ^ key.length;
  for (let at = 0; at < whole; at += 4) {
    const word = Math.imul(key.readInt32LE(at), MIX);
    hash = Math.imul(hash, MIX) ^ Math.imul(word ^ (word >>> 24), MIX);
  }
  if (whole < key.length) hash = Math.imul(hash ^ key.readUIntLE(whole, key.length - whole), MIX);
  hash = Math.imul(hash ^ (hash >>> 13), MIX);
  return hash ^ (hash >>> 15);
}

/**
 * Chooses partitions for one topic. A keyed record goes where the Java client would send it, and the others go round
 * robin, a batch at a time.
 */
export class Partitioner {
  #counter = randomInt(2 ** 30);
  #stickyBytes = 0;

  choose({ key, fields }: EncodedRecord, leaders: readonly number[]): number {
    if (key !== undefined) return (murmur2(key) & 0x7fffffff) % leaders.length;
    if (this.#stickyBytes >= STICKY_BYTES) this.switchPartition();
    this.#stickyBytes += fields.length;
    for (let passed = 1; passed < leaders.length && leaders[this.#counter % leaders.length] === -1; passed++)
      this.#counter++;
    return this.#counter % leaders.length;
  }

  switchPartition(): void {
    if (this.#stickyBytes > 0) this.#counter++;
    this.#stickyBytes = 0;
  }
}
