import type { ReceivedMessage } from '../message/message.js';
import { causesOf, hasCode } from '../support/errors.js';
import { fingerprintOf } from '../message/fingerprint.js';
import type { DeadLetterReason } from './listener-endpoint.js';

const MAX_REMEMBERED = 10_000;

/** Counts the commits that the broker refuses. It gives their messages back, which would otherwise go round for ever. */
export class CommitFailureTracker {
  readonly #byFingerprint = new Map<string, DeadLetterReason>();

  get(message: ReceivedMessage): DeadLetterReason | undefined {
    return this.#byFingerprint.size === 0 ? undefined : this.#byFingerprint.get(fingerprintOf(message));
  }

  /** A batch's failure is held against none of its messages, but from then on each is tried alone. */
  add(messages: readonly ReceivedMessage[], error: unknown): void {
    if (causesOf(error).some((cause) => hasCode(cause, 'CONNECTION_LOST', 'TIMEOUT', 'CLOSED'))) return;
    if (this.#byFingerprint.size >= MAX_REMEMBERED) this.#byFingerprint.clear();
    for (const message of messages) {
      const attempts = (this.get(message)?.attempts ?? 0) + (messages.length === 1 ? 1 : 0);
      this.#byFingerprint.set(fingerprintOf(message), { error, attempts });
    }
  }

  forget(message: ReceivedMessage): void {
    if (this.#byFingerprint.size > 0) this.#byFingerprint.delete(fingerprintOf(message));
  }
}
