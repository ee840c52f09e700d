import { WakeupSignal } from './wakeup-signal.js';

/** Counts unfinished work, so that closing can wait for it. */
export class InFlight {
  #count = 0;
  readonly #idle = new WakeupSignal();

  get count(): number {
    return this.#count;
  }

  /** Counts `work` until it settles, and returns it. */
  track<T>(work: Promise<T>): Promise<T> {
    this.#count++;
    work.then(this.#finish, this.#finish);
    return work;
  }

  async idle(): Promise<void> {
    if (this.#count > 0) await this.#idle.wait();
  }

  readonly #finish = (): void => {
    this.#count--;
    if (this.#count === 0) this.#idle.notify();
  };
}
