/** An abort without a reason builds an error with a stack, which is costly. */
const NOTIFIED = Symbol('notified');

/**
 * Wakes the loops that wait for a change, so that they check their condition again. A notification is not stored:
 * a loop that must not miss one takes `wait()` or `signal` before it does its work.
 */
export class WakeupSignal {
  #next: Promise<void> | undefined;
  #resolveNext: (() => void) | undefined;
  #controller: AbortController | undefined;

  /** Aborts at the next `notify()`. It suits waits that take an `AbortSignal`, such as `sleep()`. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  /** Resolves at the next `notify()`. */
  wait(): Promise<void> {
    this.#next ??= new Promise(this.#keepResolver);
    return this.#next;
  }

  readonly #keepResolver = (resolve: () => void): void => {
    this.#resolveNext = resolve;
  };

  readonly notify = (): void => {
    const resolve = this.#resolveNext;
    const controller = this.#controller;
    this.#next = undefined;
    this.#resolveNext = undefined;
    this.#controller = undefined;
    resolve?.();
    controller?.abort(NOTIFIED);
  };
}
