import { textMessage, type Destination, type Jms } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { sleep } from '../../support/abort.js';
import { logIgnored } from '../../support/debug.js';
import { JmsError } from '../../support/errors.js';
import { MAX_TIMER_DELAY } from '../../support/options.js';
import { StepError } from '../failure.js';
import type { JobLog } from '../job-event-publisher.js';
import type { WorkItemRepository } from '../repository/work-items.js';

/** The message property that holds the time until which the manager waits for the reply. */
export const REPLY_DEADLINE_PROPERTY = 'jmskitAnswerBy';
const POLL_INTERVAL = 250;

interface RequesterSettings {
  readonly workItems: WorkItemRepository;
  readonly jms: Jms;
  readonly queue: Destination;
  readonly resendAfter: number | undefined;
  readonly log: JobLog;
}

/**
 * Sends work items to workers, as requests. A reply only prompts a look at the database, where the work item's row
 * shows whether it is complete.
 */
export class WorkRequester {
  readonly #settings: RequesterSettings;

  constructor(settings: RequesterSettings) {
    this.#settings = settings;
  }

  /**
   * Sends a work item's request, and polls its row until it is complete. The broker itself redelivers the request of a
   * worker that dies, so the request is resent only in case it was lost or dead-lettered.
   */
  async complete(id: string, signal: AbortSignal): Promise<void> {
    const { workItems, queue, log } = this.#settings;
    let resendAfter = this.#settings.resendAfter ?? 60_000;
    let version = -1;
    let lastProgressAt = performance.now();
    for (let needsSending = true; ;) {
      if (needsSending) needsSending = !(await this.#request(id, resendAfter, signal));
      signal.throwIfAborted();
      const workItem = await workItems.findProgress(id);
      if (workItem === undefined) return;
      if (workItem.failure !== null) throw new StepError(workItem.failure);
      if (workItem.version > Math.max(version, 0)) lastProgressAt = performance.now();
      version = workItem.version;
      if (performance.now() - lastProgressAt >= resendAfter) {
        log.warn(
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
  async #request(id: string, timeout: number, signal: AbortSignal): Promise<boolean> {
    const { jms, queue } = this.#settings;
    const request = textMessage(id, { properties: { [REPLY_DEADLINE_PROPERTY]: String(Date.now() + timeout) } });
    try {
      await jms.template.sendAndReceive(queue, request, { timeout, signal });
      return true;
    } catch (error) {
      if (!(error instanceof JmsError && error.retryable)) throw error;
      logIgnored('sending a work item to the workers of a job', error);
      return error.code === 'REPLY_TIMEOUT';
    }
  }
}
