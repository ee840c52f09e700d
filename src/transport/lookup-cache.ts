import { logIgnored } from '../support/debug.js';

const MAX_SIZE = 10_000;

/**
 * Caches the results of look-ups on a broker, so that each is made once. A failed look-up is not cached, and a full
 * cache is cleared.
 */
export class LookupCache<T> {
  readonly #entries = new Map<string, { readonly result: Promise<T>; isSettled: boolean }>();

  once(key: string, lookUp: () => Promise<T>): Promise<T> {
    const cached = this.#entries.get(key);
    if (cached !== undefined) return cached.result;
    if (this.#entries.size >= MAX_SIZE) this.#entries.clear();
    const entry = { result: lookUp(), isSettled: false };
    this.#entries.set(key, entry);
    entry.result.then(
      () => {
        entry.isSettled = true;
      },
      (error: unknown) => {
        logIgnored('caching a look-up', error);
        this.forget(key);
      },
    );
    return entry.result;
  }

  /** Whether the look-up has already succeeded, so that its result needs no wait. */
  has(key: string): boolean {
    return this.#entries.get(key)?.isSettled === true;
  }

  forget(key: string): void {
    this.#entries.delete(key);
  }
}
