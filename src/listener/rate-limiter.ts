import { onAbort } from '../support/abort.js';
import { Fifo } from '../support/fifo.js';
import { MAX_TIMER_DELAY } from '../support/options.js';
import type { RateLimitOptions } from './api.js';

/** The time of a listener's connection, which a test broker controls. */
export interface Clock {
  now(): number;
  sleep(delay: number, signal: AbortSignal): Promise<boolean>;
}

/** Grants at most `max` permits within any span of `duration`, in the order of the requests. */
export class RateLimiter {
  readonly #options: RateLimitOptions;
  /** When each permit of the latest `duration` was granted. */
  readonly #granted = new Fifo<number>();
  /** The waiting requests, the oldest first. Aborting a request's controller ends its sleep. */
  readonly #waiters = new Set<{ wake: AbortController }>();

  constructor(options: RateLimitOptions) {
    this.#options = options;
  }

  tryAcquire(clock: Clock): boolean {
    return this.#waiters.size === 0 && this.#take(clock) === 0;
  }

  /**
   * Resolves with false if `signal` aborts first. `untilReady` is awaited before each try, so that no permit is taken
   * long before its use.
   */
  async acquire(clock: Clock, signal: AbortSignal, untilReady: () => Promise<void>): Promise<boolean> {
    const waiter = { wake: new AbortController() };
    this.#waiters.add(waiter);
    const stopListening = onAbort(signal, () => waiter.wake.abort());
    try {
      for (;;) {
        await untilReady();
        if (signal.aborted) return false;
        const [first] = this.#waiters;
        const delay = waiter === first ? this.#take(clock) : MAX_TIMER_DELAY;
        if (delay === 0) return true;
        // The later requests sleep on the clock too, because a test broker counts any other wait as work.
        waiter.wake = new AbortController();
        await clock.sleep(delay, waiter.wake.signal);
      }
    } finally {
      stopListening();
      this.#waiters.delete(waiter);
      const [next] = this.#waiters;
      next?.wake.abort();
    }
  }

  /** Takes a permit and returns 0, or returns the milliseconds until there is one. */
  #take(clock: Clock): number {
    const { max, duration } = this.#options;
    const now = clock.now();
    while ((this.#granted.first ?? Infinity) + duration <= now) this.#granted.shift();
    if (this.#granted.size >= max) return Math.ceil((this.#granted.first ?? now) + duration - now);
    this.#granted.push(now);
    return 0;
  }
}
