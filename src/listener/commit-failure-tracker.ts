import { fingerprintOf } from '../message/fingerprint.js';
import type { ReceivedMessage } from '../message/message.js';
import { causesOf, hasCode } from '../support/errors.js';
import type { DeadLetterReason } from './inbound-message.js';

const MAX_REMEMBERED = 10_000;

export interface CommitFailure extends DeadLetterReason {
  /** Set if the broker refused a transaction that held the message's dead letter. */
  readonly deadLetterRefusal?: { readonly error: unknown };
}

/** Remembers the transactions that the broker refuses. It requeues their messages, which would otherwise loop for ever. */
export class CommitFailureTracker {
  readonly #byFingerprint = new Map<string, CommitFailure>();

  get(message: ReceivedMessage): CommitFailure | undefined {
    return this.#byFingerprint.size === 0 ? undefined : this.#byFingerprint.get(fingerprintOf(message));
  }

  /** A batch's failure counts against none of its messages, but from then on each of them is tried alone. */
  add(messages: readonly ReceivedMessage[], error: unknown): void {
    if (causesOf(error).some((cause) => hasCode(cause, 'CONNECTION_LOST', 'TIMEOUT', 'CLOSED'))) return;
    for (const message of messages) {
      const known = this.get(message);
      if (known?.deadLetterRefusal) continue;
      this.#set(message, { error, attempts: (known?.attempts ?? 0) + (messages.length === 1 ? 1 : 0) });
    }
  }

  /** When the message is delivered again, it is held at once, and dead-lettered outside of a transaction. */
  addRefusedDeadLetter(message: ReceivedMessage, { error, attempts }: DeadLetterReason, refusal: unknown): void {
    if (causesOf(refusal).some((cause) => hasCode(cause, 'CONNECTION_LOST', 'CLOSED', 'ABORTED'))) return;
    this.#set(message, { error, attempts, deadLetterRefusal: { error: refusal } });
  }

  forget(message: ReceivedMessage): void {
    if (this.#byFingerprint.size > 0) this.#byFingerprint.delete(fingerprintOf(message));
  }

  #set(message: ReceivedMessage, failure: CommitFailure): void {
    if (this.#byFingerprint.size >= MAX_REMEMBERED) this.#byFingerprint.clear();
    this.#byFingerprint.set(fingerprintOf(message), failure);
  }
}
