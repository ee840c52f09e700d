import { Semaphore } from './semaphore.js';

/** Runs work one at a time, in the order of the calls. A failure does not affect the work that follows it. */
export class Mutex {
  readonly #semaphore = new Semaphore(1);

  /** If `signal` aborts during the wait, the call rejects with the signal's reason and `work` does not run. */
  run<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#semaphore.run(work, signal);
  }
}
