import type { Deadline } from '../support/deadline.js';
import { SendError, toJmsError } from '../support/errors.js';
import { Semaphore } from '../support/semaphore.js';

/**
 * Limits the number of unconfirmed sends. Further sends wait in order. A send whose deadline passes while it waits has
 * surely failed, because nothing was written.
 */
export class SendWindow {
  readonly #permits: Semaphore;

  constructor(limit: number) {
    this.#permits = new Semaphore(limit);
  }

  /**
   * `write` counts against the limit until it settles, even past the deadline. Both `write` and this method fail with a
   * `SendError`.
   */
  send(deadline: Deadline, write: () => Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      let outcome: SendError['outcome'] = 'failed';
      const finish = () => {
        stopWatching();
        this.#permits.release();
      };
      const start = () => {
        outcome = 'unknown';
        write().then(
          () => {
            resolve();
            finish();
          },
          (error: unknown) => {
            reject(error);
            finish();
          },
        );
      };
      const stopWatching = deadline.watch((error) => {
        this.#permits.cancel(start);
        reject(new SendError(outcome, error));
      });
      if (!deadline.hasExpired) this.#permits.request(start);
    });
  }

  /** While the window is paused, no further send is written. */
  setPaused(isPaused: boolean): void {
    this.#permits.setPaused(isPaused);
  }
}

/** Waits for a step that precedes a send. Nothing has been written yet, so a failure has the outcome `failed`. */
export async function beforeSending<T>(deadline: Deadline, step: Promise<T>): Promise<T> {
  try {
    return await deadline.race(step);
  } catch (error) {
    const failure = toJmsError(error, 'BROKER_REFUSED', 'Sending failed');
    throw ['UNSUPPORTED_FEATURE', 'INVALID_ARGUMENT'].includes(failure.code)
      ? failure
      : new SendError('failed', failure);
  }
}
