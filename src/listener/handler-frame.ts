// A stop waits for the handlers, so a handler that awaits a stop would wait for itself. AsyncLocalStorage could tell
// such a caller, but before Node.js 24 it slows every promise of the process. The async stack trace is read instead,
// which costs nothing until a stop has to wait.
import { sleep } from '../support/abort.js';
import { namesOnAsyncStack } from '../support/async-stack.js';

/** How often a pending stop checks who awaits it. A handler may begin to await it some time after the call. */
const CHECK_INTERVAL = 50;

/** Calls and awaits a listener's handler. Its `name` is unique, so an async stack trace shows whose handler is waiting. */
export type HandlerFrame = (handler: () => unknown) => Promise<unknown>;

let frames = 0;

export function createHandlerFrame(): HandlerFrame {
  frames++;
  const frame: HandlerFrame = async (handler) => await handler();
  return Object.defineProperty(frame, 'name', { value: `jmskitListener${frames}` });
}

/**
 * `work` waits for the handlers that run in `handlerFrames`. The result settles with `work`, except for one of those
 * handlers, whose `await` returns while the work goes on.
 */
export function withoutWaitingForCaller(work: Promise<void>, handlerFrames: readonly HandlerFrame[]): Promise<void> {
  if (handlerFrames.length === 0) return work;
  const names = new Set(handlerFrames.map(({ name }) => name));
  return new PerSubscriberPromise(work, () => untilSettledOrAwaitedBy(work, names));
}

async function untilSettledOrAwaitedBy(work: Promise<void>, names: ReadonlySet<string>): Promise<undefined> {
  const settled = new AbortController();
  void Promise.allSettled([work]).then(() => settled.abort());
  while (await sleep(CHECK_INTERVAL, settled.signal)) {
    if (namesOnAsyncStack().some((name) => names.has(name))) return;
  }
  await work;
}

/** Gives each `await` and `then()` a wait of its own, because a handler and other code may share one promise. */
class PerSubscriberPromise extends Promise<undefined> {
  readonly #wait: () => Promise<undefined>;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  constructor(work: Promise<void>, wait: () => Promise<undefined>) {
    super((resolve) => void Promise.allSettled([work]).then(() => resolve(undefined)));
    this.#wait = wait;
  }

  override then<Fulfilled = void, Rejected = never>(
    onFulfilled?: ((value: undefined) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    return this.#wait().then(onFulfilled, onRejected);
  }
}
