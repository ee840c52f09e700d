import { Deferred } from './deferred.js';

/** An abort without a reason builds an error with a stack, which is costly. */
const NOTIFIED = Symbol('notified');

/**
 * Wakes the loops that wait for a change, so that they check their condition again. A notification is not stored:
 * a loop that must not miss one takes `wait()` or `signal` before it does its work.
 */
export class WakeupSignal {
  #next: Deferred | undefined;
  #controller: AbortController | undefined;

  /** Aborts at the next `notify()`. It suits waits that take an `AbortSignal`, such as `sleep()`. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  /** Resolves at the next `notify()`. */
  wait(): Promise<void> {
    this.#next ??= new Deferred();
    return this.#next.promise;
  }

  readonly notify = (): void => {
    const next = this.#next;
    const controller = this.#controller;
    this.#next = undefined;
    this.#controller = undefined;
    next?.resolve();
    controller?.abort(NOTIFIED);
  };
}
