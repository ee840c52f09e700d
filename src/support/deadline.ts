import { abortError, onAbort } from './abort.js';
import { ignoreError } from './debug.js';
import { JmsError, markHandled } from './errors.js';
import { is, type Rules } from './options.js';

/** What every call to a broker takes. */
export interface CallOptions {
  /** Milliseconds until the call fails with `TIMEOUT`. Default 20,000. */
  readonly timeout?: number | undefined;
  /** Ends the call early with `ABORTED`. */
  readonly signal?: AbortSignal | undefined;
}

export const DEFAULT_TIMEOUT = 20_000;

export const CALL_RULES: Rules<CallOptions> = { timeout: is.timeout, signal: is.signal };

/** Begins an error's text, as in "Sending to queue 'orders'". A function is called only when there is an error. */
type Action = string | (() => string);

type Watcher = (error: JmsError) => void;

const textOf = (action: Action) => (typeof action === 'string' ? action : action());

/** The timeout and the abort signal of one call, as one thing to watch. */
export class Deadline {
  /** An array is cheaper than a set here, because every send has a deadline and few have more than one watcher. */
  #watchers: readonly Watcher[] = [];
  readonly #signal: AbortSignal | undefined;
  readonly #expiresAt: number;
  readonly #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #stopListening: () => void;
  #error: JmsError | undefined;

  /** @internal */
  constructor(action: Action, { timeout = DEFAULT_TIMEOUT, signal }: CallOptions = {}) {
    this.#signal = signal;
    this.#expiresAt = performance.now() + timeout;
    if (timeout !== Infinity) this.#timer = setTimeout(() => this.#expire(timedOut(textOf(action), timeout)), timeout);
    this.#stopListening = onAbort(signal, () => this.#expire(abortError(textOf(action), signal)));
  }

  /** The remaining time and the signal, as the options of an inner call. */
  get remaining(): CallOptions {
    return { timeout: Math.max(0, Math.ceil(this.#expiresAt - performance.now())), signal: this.#signal };
  }

  get hasExpired(): boolean {
    return this.#error !== undefined;
  }

  throwIfExpired(): void {
    if (this.#error) throw this.#error;
  }

  /** Calls `watcher` on expiry, or at once if that is past. Returns a function that stops watching. */
  watch(watcher: Watcher): () => void {
    if (this.#error) watcher(this.#error);
    else this.#watchers = [...this.#watchers, watcher];
    return () => {
      this.#watchers = this.#watchers.filter((other) => other !== watcher);
    };
  }

  /** Settles as `work` does, unless the deadline comes first. Then `discard` gets the result that nobody awaits. */
  race<T>(work: Promise<T>, discard?: (late: T) => unknown): Promise<T> {
    return new Promise((resolve, reject) => {
      const stopWatching = this.watch((error) => {
        reject(error);
        work.then(discard).catch(ignoreError('finishing work that had passed its deadline'));
      });
      work.then((value) => {
        stopWatching();
        resolve(value);
      }, reject);
    });
  }

  /** @internal Frees the timer. */
  end(): void {
    clearTimeout(this.#timer);
    this.#stopListening();
  }

  #expire(error: JmsError): void {
    if (this.#error) return;
    this.#error = error;
    for (const watcher of this.#watchers) watcher(error);
  }
}

function timedOut(action: string, timeout: number): JmsError {
  const advice = 'Check that the broker is reachable and not overloaded, or raise the timeout.';
  return new JmsError('TIMEOUT', `${action} timed out after ${timeout} ms. ${advice}`);
}

/** Runs `work` with a deadline that it has to observe. If the signal has already aborted, `work` does not start. */
export async function withDeadline<T>(
  action: Action,
  options: CallOptions | undefined,
  work: (deadline: Deadline) => Promise<T>,
): Promise<T> {
  const deadline = new Deadline(action, options);
  try {
    deadline.throwIfExpired();
    return await work(deadline);
  } finally {
    deadline.end();
  }
}

/** Waits for `work` until the deadline. The work itself is not cancelled. */
export function waitFor<T>(action: string, options: CallOptions | undefined, work: Promise<T>): Promise<T> {
  markHandled(work);
  return withDeadline(action, options, (deadline) => deadline.race(work));
}
