// A stop waits for the handlers, so a handler that awaits a stop would wait for itself. AsyncLocalStorage could tell
// such a caller, but before Node.js 24 it slows every promise of the process. The async stack trace is read instead,
// which costs nothing until a stop has to wait.
import { sleep } from '../support/abort.js';
import { namesOnAsyncStack } from '../support/async-stack.js';

/** How often a pending stop checks who awaits it. A handler may begin to await it some time after the call. */
const CHECK_INTERVAL = 50;

/** The handler that called a stop is taken to wait for it through a callback if it still runs after so many checks. */
const CHECKS_UNTIL_CALLBACK = 20;

/** A function that calls and awaits one handler at a time. Its `name` is unique, so a stack trace shows which. */
interface Frame {
  readonly call: (handler: () => unknown) => Promise<unknown>;
  finishedCalls: number;
}

let framesCreated = 0;

/** Calls one listener's handlers, each in a stack frame by which it can be recognised. */
export class HandlerFrames {
  readonly #byName = new Map<string, Frame>();
  readonly #idle: Frame[] = [];

  get isAnyRunning(): boolean {
    return this.#idle.length < this.#byName.size;
  }

  call(handler: () => unknown): Promise<unknown> {
    return (this.#idle.pop() ?? this.#createFrame()).call(handler);
  }

  /** The frame of this listener that is among the functions of a stack trace. */
  findIn(names: readonly string[]): Frame | undefined {
    return names.map((name) => this.#byName.get(name)).find((frame) => frame !== undefined);
  }

  #createFrame(): Frame {
    framesCreated++;
    const name = `jmskitHandler${framesCreated}`;
    const call = async (handler: () => unknown) => {
      try {
        return await handler();
      } finally {
        frame.finishedCalls++;
        this.#idle.push(frame);
      }
    };
    const frame: Frame = { call: Object.defineProperty(call, 'name', { value: name }), finishedCalls: 0 };
    this.#byName.set(name, frame);
    return frame;
  }
}

/**
 * `work` waits for the handlers of `listeners`. The result settles with `work`, except for one of those handlers, whose
 * wait ends while the work goes on.
 */
export function withoutWaitingForCaller(work: Promise<void>, listeners: readonly HandlerFrames[]): Promise<void> {
  const busy = listeners.filter(({ isAnyRunning }) => isAnyRunning);
  if (busy.length === 0) return work;
  const frameOnStack = () => {
    const names = namesOnAsyncStack();
    return busy.map((frames) => frames.findIn(names)).find((frame) => frame !== undefined);
  };
  let caller = frameOnStack();
  const callsOfCaller = caller?.finishedCalls;
  const settled = new AbortController();
  void Promise.allSettled([work]).then(() => settled.abort());
  return new PerSubscriberPromise(work, async () => {
    for (let checks = 1; await sleep(CHECK_INTERVAL, settled.signal); checks++) {
      const waiting = frameOnStack();
      // The caller awaits the promise itself, so no other subscriber is waiting on its behalf.
      if (waiting === caller) caller = undefined;
      if (waiting !== undefined) return;
      if (checks === CHECKS_UNTIL_CALLBACK && caller !== undefined && caller.finishedCalls === callsOfCaller) return;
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
