import { JmsError, destinationKey, type SubscribeOptions } from '../../src/transport/toolkit.js';

/** One failure is transient, such as a lost response or a restart of the server. */
const FAILURES_BEFORE_STALL = 2;
const MAX_REMEMBERED = 10_000;

const STEPS = ['poll', 'push', 'acknowledge'] as const;
type Step = (typeof STEPS)[number];

const PROBLEMS: Readonly<Record<Step, string>> = {
  poll: 'Polling keeps failing.',
  push: 'Pushing keeps failing.',
  acknowledge: 'Acknowledging keeps failing, so the same messages come again.',
};

/** The consecutive failures of a transport's listeners, by listener and step. It survives reconnects. */
export type FailureCounts = Map<string, { readonly count: number; readonly error: JmsError }>;

/**
 * Counts one listener's consecutive failures. The server accepts a new consumer even when receiving from it cannot
 * work, so a listener that subscribes again after each failure would otherwise look healthy most of the time.
 */
export class FailureTracker {
  readonly #counts: FailureCounts;
  readonly #key: string;

  /** `conditions` tell apart the several server subscriptions of one pushed listener. */
  constructor(counts: FailureCounts, options: SubscribeOptions, conditions: readonly string[] = []) {
    const { destination, subscription, selector, concurrency } = options;
    // Only listeners are reported by `health()`, so any other consumer keeps its counts to itself.
    this.#counts = concurrency === undefined ? (new Map() as FailureCounts) : counts;
    this.#key = JSON.stringify([destinationKey(destination), subscription?.name, selector, ...conditions]);
  }

  recordFailure(step: Step, error: JmsError): void {
    const count = (this.#counts.get(step + this.#key)?.count ?? 0) + 1;
    if (this.#counts.size >= MAX_REMEMBERED) this.#counts.clear();
    this.#counts.set(step + this.#key, { count, error });
  }

  clear(step: Step): void {
    if (this.#counts.size > 0) this.#counts.delete(step + this.#key);
  }

  stallReason(): JmsError | undefined {
    for (const step of STEPS) {
      const failures = this.#counts.get(step + this.#key);
      if (failures === undefined || failures.count < FAILURES_BEFORE_STALL) continue;
      const { error } = failures;
      return new JmsError(error.code, `${PROBLEMS[step]} ${error.message}`, { cause: error });
    }
    return undefined;
  }
}
