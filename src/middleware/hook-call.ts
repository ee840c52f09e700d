import { markHandled } from '../support/errors.js';

/** The promise of `next()`. It is a subclass because `await` calls `then` only on those. */
class NextPromise<T> extends Promise<T> {
  isObserved = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  override then<Fulfilled = T, Rejected = never>(
    onFulfilled?: ((value: T) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.isObserved = true;
    return super.then(onFulfilled, onRejected);
  }
}

/**
 * Calls a hook. If the hook calls `next` and does not wait for it, the outcome is that of `next`. Otherwise a message
 * would be acknowledged before its handler has resolved, or a send would resolve before the broker has the message.
 */
export async function callHook<Parameters extends unknown[], T>(
  hook: (next: (...parameters: Parameters) => Promise<T>) => T | Promise<T>,
  proceed: (...parameters: Parameters) => Promise<T>,
): Promise<T> {
  let last = undefined as { readonly promise: NextPromise<T>; readonly isSettled: () => boolean } | undefined;
  const result = await hook((...parameters) => {
    let isSettled = false;
    const work = proceed(...parameters).finally(() => {
      isSettled = true;
    });
    const promise = new NextPromise<T>((resolve) => resolve(work));
    markHandled(promise);
    promise.isObserved = false;
    last = { promise, isSettled: () => isSettled };
    return promise;
  });
  return last === undefined || (last.promise.isObserved && last.isSettled()) ? result : last.promise;
}
