import { onAbort } from './abort.js';

/** Limits how much work runs at once. Waiting work gets its permit in the order in which it asked. */
export class Semaphore {
  readonly #waiting = new Set<() => void>();
  #available: number;
  #isPaused = false;

  constructor(permits: number) {
    this.#available = permits;
  }

  /** How many requests wait for a permit. */
  get queueLength(): number {
    return this.#waiting.size;
  }

  /** Runs `work` with a permit. If `signal` aborts during the wait, the call rejects with the signal's reason. */
  async run<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    await this.acquire(signal);
    try {
      return await work();
    } finally {
      this.release();
    }
  }

  /** Resolves with a permit, which the caller has to release. A free permit is granted even if `signal` has aborted. */
  async acquire(signal?: AbortSignal): Promise<void> {
    if (this.#tryAcquire()) return;
    await new Promise<void>((resolve, reject) => {
      const onGranted = () => {
        stopListening();
        resolve();
      };
      this.#waiting.add(onGranted);
      const stopListening = onAbort(signal, () => {
        this.cancel(onGranted);
        const reason: unknown = signal?.reason;
        reject(reason);
      });
    });
  }

  /** The form of `acquire()` for the path of every send: it calls `onGranted` synchronously if a permit is free. */
  request(onGranted: () => void): void {
    if (this.#tryAcquire()) onGranted();
    else this.#waiting.add(onGranted);
  }

  /** Withdraws a request that is still waiting. */
  cancel(onGranted: () => void): void {
    this.#waiting.delete(onGranted);
  }

  release(): void {
    this.#available++;
    this.#grantWaiting();
  }

  /** A paused semaphore grants no permit. Those that it has granted stay valid. */
  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.#grantWaiting();
  }

  get #canGrant(): boolean {
    return !this.#isPaused && this.#available > 0;
  }

  #tryAcquire(): boolean {
    if (this.#waiting.size > 0 || !this.#canGrant) return false;
    this.#available--;
    return true;
  }

  #grantWaiting(): void {
    if (this.#waiting.size === 0) return;
    for (const onGranted of this.#waiting) {
      if (!this.#canGrant) return;
      this.#waiting.delete(onGranted);
      this.#available--;
      onGranted();
    }
  }
}
