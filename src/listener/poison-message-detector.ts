import { waitFor } from '../support/deadline.js';
import { Deferred } from '../support/deferred.js';
import { ignore } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';

/** A trial's handler may be waiting for another listener of the same client. */
const TURN_TIMEOUT = 10_000;
/** Time for a process that has only lost its connection to take its note back. */
export const APPEAL_TIME = 3_000;

/** The trials of one client. They take turns, so that a death has one suspect. */
export class PoisonMessageDetector {
  /** Of the notes that trials have left on the broker. */
  readonly withdrawals = new InFlight();
  #last: Promise<unknown> = Promise.resolve();

  /** A note that a closing client left behind would count as a death. */
  async close(): Promise<void> {
    await waitFor('Closing', { timeout: APPEAL_TIME }, this.withdrawals.idle()).catch(ignore);
  }

  async inTurn(signal: AbortSignal, trial: () => Promise<void>): Promise<void> {
    const earlier = this.#last;
    const ended = new Deferred();
    this.#last = ended.promise;
    try {
      await waitFor('Waiting', { timeout: TURN_TIMEOUT, signal }, earlier).catch(ignore);
      if (!signal.aborted) await trial();
    } finally {
      ended.resolve();
    }
  }
}
