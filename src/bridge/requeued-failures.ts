import type { ReceivedMessage } from '../index.js';
import type { Failure } from '../message/dead-letter.js';
import { fingerprintOf, senderPropertiesOf } from '../message/fingerprint.js';

/** A bridge holds fewer than two of the largest batches, so only entries that another consumer took are evicted. */
const MAX_SIZE = 20_000;

const keyOf = (message: ReceivedMessage) => fingerprintOf(message, senderPropertiesOf(message));

/**
 * Remembers the messages that were requeued while they waited for the dead-letter queue. Later messages may have passed
 * them, so forwarding them when they are redelivered would break the order on the target.
 */
export class RequeuedFailures {
  readonly #failures = new Map<string, Failure>();

  add(message: ReceivedMessage, failure: Failure): void {
    const [oldest] = this.#failures.keys();
    if (oldest !== undefined && this.#failures.size >= MAX_SIZE) this.#failures.delete(oldest);
    this.#failures.set(keyOf(message), failure);
  }

  /** Returns and forgets the earlier failure of a message, if it had one. */
  take(message: ReceivedMessage): Failure | undefined {
    if (this.#failures.size === 0) return undefined;
    const key = keyOf(message);
    const failure = this.#failures.get(key);
    this.#failures.delete(key);
    return failure;
  }
}
