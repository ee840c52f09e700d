const MAX_SIZE = 10_000;

/** What has been asked of a broker, so that it is asked once. A failure is forgotten, and so is everything when it is full. */
export class LookupCache<T> {
  readonly #known = new Map<string, { readonly result: Promise<T>; isSettled: boolean }>();

  once(key: string, ask: () => Promise<T>): Promise<T> {
    const known = this.#known.get(key);
    if (known !== undefined) return known.result;
    if (this.#known.size >= MAX_SIZE) this.#known.clear();
    const entry = { result: ask(), isSettled: false };
    this.#known.set(key, entry);
    entry.result.then(
      () => (entry.isSettled = true),
      () => this.forget(key),
    );
    return entry.result;
  }

  /** Whether the answer is there, without a wait. */
  has(key: string): boolean {
    return this.#known.get(key)?.isSettled === true;
  }

  forget(key: string): void {
    this.#known.delete(key);
  }
}
