import { markHandled } from './errors.js';

/** A promise with its resolve and reject functions. Rejecting it while nobody waits is not an unhandled rejection. */
export class Deferred<T = void> {
  resolve!: (value: T) => void;
  #reject!: (error: unknown) => void;
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.#reject = reject;
  });

  readonly reject = (error: unknown): void => {
    markHandled(this.promise);
    this.#reject(error);
  };
}
