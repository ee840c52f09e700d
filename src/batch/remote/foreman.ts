import { textMessage, type Destination, type Jms } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { onAbort, sleep } from '../../support/abort.js';
import { JmsError } from '../../support/errors.js';
import { MAX_TIMER_DELAY, is, type Rules } from '../../support/options.js';
import type { Shares } from '../repository/shares.js';
import type { RemoteOptions } from '../steps/api.js';

export const REMOTE_RULES: Rules<RemoteOptions> = {
  maxInFlight: is.integer(1, 1_000),
  resendAfter: is.integer(100, MAX_TIMER_DELAY),
};

/** The property that says until when the manager waits for the reply. */
export const ANSWER_BY = 'jmskitAnswerBy';
const LOOK_INTERVAL = 250;

export interface ForemanSettings extends RemoteOptions {
  readonly shares: Shares;
  readonly jms: Jms;
  readonly queue: Destination;
  readonly signal: AbortSignal;
  readonly warn: (text: string) => void;
}

/** Hands shares to workers as requests. A reply only says when to look: the share's row tells whether it is done. */
export class Foreman {
  readonly shares: Shares;
  readonly #settings: ForemanSettings;
  readonly #inFlight = new Set<Promise<void>>();
  /** Aborts with the first failure. */
  readonly #ending = new AbortController();

  constructor(settings: ForemanSettings) {
    this.shares = settings.shares;
    this.#settings = settings;
  }

  /** Resolves when the shares that earlier executions left, and those that `work` hands out, are done. */
  async oversee(work: () => Promise<void>): Promise<void> {
    const { signal } = this.#settings;
    const stopListening = onAbort(signal, () => this.#ending.abort(signal.reason));
    try {
      for (const id of await this.shares.reopen()) await this.handOut(id);
      await work();
      await this.#untilBelow(1);
    } finally {
      stopListening();
      this.#ending.abort();
      await Promise.all(this.#inFlight);
    }
  }

  /** Resolves when there is room for another. */
  handOut(id: string): Promise<void> {
    const following: Promise<void> = this.#follow(id)
      .catch((error: unknown) => this.#ending.abort(error))
      .finally(() => this.#inFlight.delete(following));
    this.#inFlight.add(following);
    return this.#untilBelow(this.#settings.maxInFlight ?? 8);
  }

  async #untilBelow(count: number): Promise<void> {
    while (this.#inFlight.size >= count) await Promise.race(this.#inFlight);
    this.#ending.signal.throwIfAborted();
  }

  /** The broker gives a dead worker's message to another. Sending again is for one that was lost or dead-lettered. */
  async #follow(id: string): Promise<void> {
    const { signal } = this.#ending;
    const { queue, warn } = this.#settings;
    let patience = this.#settings.resendAfter ?? 60_000;
    let version = -1;
    let quietSince = performance.now();
    for (let isDue = true; ;) {
      if (isDue) isDue = !(await this.#ask(id, patience));
      signal.throwIfAborted();
      const share = await this.shares.look(id);
      if (share === undefined) return;
      if (share.failure !== null) throw new Error(share.failure);
      if (share.version > Math.max(version, 0)) quietSince = performance.now();
      version = share.version;
      if (performance.now() - quietSince >= patience) {
        warn(
          `No worker on the ${describeDestination(queue)} has made progress with a share in ${patience} ms. It is sent again.`,
        );
        [isDue, quietSince, patience] = [true, performance.now(), Math.min(2 * patience, MAX_TIMER_DELAY)];
      } else await sleep(LOOK_INTERVAL, signal);
    }
  }

  /** Resolves to whether the request surely reached the broker, and its reply could have come. */
  async #ask(id: string, timeout: number): Promise<boolean> {
    const { jms, queue } = this.#settings;
    const request = textMessage(id, { properties: { [ANSWER_BY]: String(Date.now() + timeout) } });
    return jms.template.sendAndReceive(queue, request, { timeout, signal: this.#ending.signal }).then(
      () => true,
      (error: unknown) =>
        error instanceof JmsError && error.retryable ? error.code === 'REPLY_TIMEOUT' : Promise.reject(error),
    );
  }
}
