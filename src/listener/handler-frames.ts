// A stop waits for the handlers, so a handler that awaits a stop would wait for itself. AsyncLocalStorage could tell
// such a caller, but before Node.js 24 it slows every promise of the process. The async stack trace is read instead,
// which costs nothing until a stop has to wait.
import { sleep } from '../support/abort.js';
import { namesOnAsyncStack } from '../support/async-stack.js';

/** How often a pending stop checks who awaits it. A handler may begin to await it some time after the call. */
const CHECK_INTERVAL = 50;

/** The handler that called a stop is taken to wait for it through a callback if it still runs after so many checks. */
const CHECKS_UNTIL_CALLBACK = 20;

/** A handler waits for its neighbours for at most so many checks, because they may be waiting for it unseen. */
const CHECKS_FOR_NEIGHBOURS = 40;

/** A function that calls and awaits one handler at a time. Its `name` is unique, so a stack trace shows which. */
interface Frame {
  readonly call: (handler: () => unknown) => Promise<unknown>;
  finishedCalls: number;
  /** Whether the running handler has been found to wait for a stop. */
  waitsForStop: boolean;
}

let framesCreated = 0;

/** Calls one listener's handlers, each in a stack frame by which it can be recognised. */
export class HandlerFrames {
  readonly #byName = new Map<string, Frame>();
  readonly #idle: Frame[] = [];

  get running(): Frame[] {
    const idle = new Set(this.#idle);
    return [...this.#byName.values()].filter((frame) => !idle.has(frame));
  }

  call(handler: () => unknown): Promise<unknown> {
    return (this.#idle.pop() ?? this.#createFrame()).call(handler);
  }

  /** This listener's frames among the functions of a stack trace. */
  findIn(names: readonly string[]): Frame[] {
    return names.flatMap((name) => this.#byName.get(name) ?? []);
  }

  #createFrame(): Frame {
    framesCreated++;
    const name = `jmskitHandler${framesCreated}`;
    const call = async (handler: () => unknown) => {
      try {
        return await handler();
      } finally {
        frame.finishedCalls++;
        frame.waitsForStop = false;
        this.#idle.push(frame);
      }
    };
    const frame: Frame = {
      call: Object.defineProperty(call, 'name', { value: name }),
      finishedCalls: 0,
      waitsForStop: false,
    };
    this.#byName.set(name, frame);
    return frame;
  }
}

/**
 * `work` waits for the handlers of the listeners in `stopping`. The result settles with `work`, except for a handler of
 * the `client`'s listeners that the work would wait for in turn. That handler's wait ends while the work goes on.
 */
export function withoutWaitingForCaller(
  work: Promise<void>,
  stopping: readonly HandlerFrames[],
  client: readonly HandlerFrames[],
): Promise<void> {
  const awaitedFrames = () => stopping.flatMap(({ running }) => running);
  if (awaitedFrames().length === 0) return work;
  const framesOnStack = () => {
    const names = namesOnAsyncStack();
    return client.flatMap((frames) => frames.findIn(names));
  };
  let callers = framesOnStack().map((frame) => ({ frame, finishedCalls: frame.finishedCalls }));
  const waitingFrames = (checks: number) => {
    const awaiting = framesOnStack();
    // If the caller awaits the promise itself, no other subscriber is waiting on its behalf.
    if (callers.some(({ frame }) => awaiting.includes(frame))) callers = [];
    if (awaiting.length > 0 || checks < CHECKS_UNTIL_CALLBACK) return awaiting;
    return callers
      .filter(({ frame, finishedCalls }) => frame.finishedCalls === finishedCalls)
      .map(({ frame }) => frame);
  };
  const settled = new AbortController();
  void Promise.allSettled([work]).then(() => settled.abort());
  return new PerSubscriberPromise(work, async () => {
    for (let checks = 1; await sleep(CHECK_INTERVAL, settled.signal); checks++) {
      const waiting = waitingFrames(checks);
      if (waiting.length === 0) continue;
      for (const frame of waiting) frame.waitsForStop = true;
      const awaited = awaitedFrames();
      if (awaited.length > 0 && awaited.every(({ waitsForStop }) => waitsForStop)) return;
      if (checks >= CHECKS_FOR_NEIGHBOURS && waiting.some((frame) => awaited.includes(frame))) return;
    }
    await work;
  });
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
