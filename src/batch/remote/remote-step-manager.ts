import { textMessage, type Destination, type Jms } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { onAbort, sleep } from '../../support/abort.js';
import { logIgnored } from '../../support/debug.js';
import { JmsError } from '../../support/errors.js';
import { MAX_TIMER_DELAY, is, type Rules } from '../../support/options.js';
import { StepError } from '../failure.js';
import type { WorkItemRepository } from '../repository/work-items.js';
import type { RemoteOptions } from '../steps/api.js';

export const REMOTE_RULES: Rules<RemoteOptions> = {
  maxInFlight: is.integer(1, 1_000),
  resendAfter: is.integer(100, MAX_TIMER_DELAY),
};

/** The message property that holds the time until which the manager waits for the reply. */
export const REPLY_DEADLINE_PROPERTY = 'jmskitAnswerBy';
const POLL_INTERVAL = 250;

export interface RemoteStepSettings extends RemoteOptions {
  readonly workItems: WorkItemRepository;
  readonly jms: Jms;
  readonly queue: Destination;
  readonly signal: AbortSignal;
  readonly warn: (text: string) => void;
}

/**
 * Dispatches the work items of a remote step to workers, as requests. A reply only prompts the manager to check the
 * database, where the work item's row shows whether it is complete.
 */
export class RemoteStepManager {
  readonly workItems: WorkItemRepository;
  readonly #settings: RemoteStepSettings;
  readonly #inFlight = new Set<Promise<void>>();
  /** Aborts at the first failure of a work item, when the execution is stopped, and when the step ends. */
  readonly #controller = new AbortController();

  constructor(settings: RemoteStepSettings) {
    this.workItems = settings.workItems;
    this.#settings = settings;
  }

  /**
   * Dispatches the work items that earlier executions left, and then calls `work`, which may dispatch more. Resolves
   * when all of them are complete.
   */
  async run(work: () => Promise<void>): Promise<void> {
    const { signal } = this.#settings;
    const stopListening = onAbort(signal, () => this.#controller.abort(signal.reason));
    try {
      for (const id of await this.workItems.reopen()) await this.dispatch(id);
      await work();
      await this.#waitUntilFewerThan(1);
    } finally {
      stopListening();
      this.#controller.abort();
      await Promise.all(this.#inFlight);
    }
  }

  /** Dispatches a work item, and resolves when `maxInFlight` allows another. */
  dispatch(id: string): Promise<void> {
    const tracking: Promise<void> = this.#track(id)
      .catch((error: unknown) => this.#controller.abort(error))
      .finally(() => this.#inFlight.delete(tracking));
    this.#inFlight.add(tracking);
    return this.#waitUntilFewerThan(this.#settings.maxInFlight ?? 8);
  }

  async #waitUntilFewerThan(count: number): Promise<void> {
    while (this.#inFlight.size >= count) await Promise.race(this.#inFlight);
    this.#controller.signal.throwIfAborted();
  }

  /**
   * Sends a work item's request, and polls its row until it is complete. The broker itself redelivers the request of a
   * worker that dies, so the request is resent only in case it was lost or dead-lettered.
   */
  async #track(id: string): Promise<void> {
    const { signal } = this.#controller;
    const { queue, warn } = this.#settings;
    let resendAfter = this.#settings.resendAfter ?? 60_000;
    let version = -1;
    let lastProgressAt = performance.now();
    for (let needsSending = true; ;) {
      if (needsSending) needsSending = !(await this.#request(id, resendAfter));
      signal.throwIfAborted();
      const workItem = await this.workItems.findProgress(id);
      if (workItem === undefined) return;
      if (workItem.failure !== null) throw new StepError(workItem.failure);
      if (workItem.version > Math.max(version, 0)) lastProgressAt = performance.now();
      version = workItem.version;
      if (performance.now() - lastProgressAt >= resendAfter) {
        warn(
          `No worker on the ${describeDestination(queue)} has made progress with a share in ${resendAfter} ms. It is sent again.`,
        );
        needsSending = true;
        lastProgressAt = performance.now();
        resendAfter = Math.min(2 * resendAfter, MAX_TIMER_DELAY);
      } else await sleep(POLL_INTERVAL, signal);
    }
  }

  /**
   * Sends the request and waits for the reply. Resolves to false after a transient failure, when the request may not
   * have reached the broker or its reply may have been lost.
   */
  async #request(id: string, timeout: number): Promise<boolean> {
    const { jms, queue } = this.#settings;
    const request = textMessage(id, { properties: { [REPLY_DEADLINE_PROPERTY]: String(Date.now() + timeout) } });
    try {
      await jms.template.sendAndReceive(queue, request, { timeout, signal: this.#controller.signal });
      return true;
    } catch (error) {
      if (!(error instanceof JmsError && error.retryable)) throw error;
      logIgnored('sending a work item to the workers of a job', error);
      return error.code === 'REPLY_TIMEOUT';
    }
  }
}
