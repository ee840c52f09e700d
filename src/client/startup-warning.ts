/** These delays leave a program enough time between two steps of setting up a client. */
const WHILE_IDLE = 10_000;
const AFTER_A_CALL = 1_000;

/** One listener on the process serves every client. */
const waiting = new Set<StartupWarning>();
const warnAll = () => waiting.forEach((startupWarning) => startupWarning.warnNow());

/**
 * Warns of a forgotten step, such as `start()`, which nothing else would show. The warning is logged once: after a delay,
 * when the process is about to end, or when a client that has used its template closes.
 */
export class StartupWarning {
  readonly #forgotten: () => string | undefined;
  readonly #warn: (text: string) => void;
  #timer: NodeJS.Timeout | undefined;
  /** Whether the next call to the template brings the startupWarning forward. */
  #awaitsCall = false;
  #isOver = false;

  constructor(forgotten: () => string | undefined, warn: (text: string) => void) {
    this.#forgotten = forgotten;
    this.#warn = warn;
  }

  /** The client calls this after each step of its set-up. */
  update(): void {
    if (this.#isOver || this.#forgotten() === undefined) return this.#cancel();
    if (waiting.has(this)) return;
    if (waiting.size === 0) process.on('beforeExit', warnAll);
    waiting.add(this);
    this.#awaitsCall = true;
    this.#warnAfter(WHILE_IDLE);
  }

  templateUsed(): void {
    if (!this.#awaitsCall) return;
    this.#awaitsCall = false;
    this.#warnAfter(AFTER_A_CALL);
  }

  closing(): void {
    if (waiting.has(this) && !this.#awaitsCall) this.warnNow();
    this.#isOver = true;
    this.#cancel();
  }

  warnNow(): void {
    const text = this.#forgotten();
    this.#cancel();
    if (text === undefined) return;
    this.#isOver = true;
    this.#warn(text);
  }

  #cancel(): void {
    this.#awaitsCall = false;
    clearTimeout(this.#timer);
    if (waiting.delete(this) && waiting.size === 0) process.off('beforeExit', warnAll);
  }

  #warnAfter(delay: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.warnNow(), delay).unref();
  }
}
