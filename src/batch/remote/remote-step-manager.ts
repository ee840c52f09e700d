import { onAbort } from '../../support/abort.js';
import { MAX_TIMER_DELAY, is, type Rules } from '../../support/options.js';
import type { WorkItemRepository } from '../repository/work-items.js';
import type { RemoteOptions } from '../steps/api.js';

export const REMOTE_RULES: Rules<RemoteOptions> = {
  maxInFlight: is.integer(1, 1_000),
  resendAfter: is.integer(100, MAX_TIMER_DELAY),
};

export interface RemoteStepSettings {
  readonly workItems: WorkItemRepository;
  readonly maxInFlight: number | undefined;
  readonly signal: AbortSignal;
  /** Has a work item run, and resolves when it is complete. */
  readonly complete: (id: string, signal: AbortSignal) => Promise<void>;
}

/** Keeps a bounded number of a step's work items under way, and ends the others when one fails. */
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
    const tracking: Promise<void> = this.#settings
      .complete(id, this.#controller.signal)
      .catch((error: unknown) => this.#controller.abort(error))
      .finally(() => this.#inFlight.delete(tracking));
    this.#inFlight.add(tracking);
    return this.#waitUntilFewerThan(this.#settings.maxInFlight ?? 8);
  }

  async #waitUntilFewerThan(count: number): Promise<void> {
    while (this.#inFlight.size >= count) await Promise.race(this.#inFlight);
    this.#controller.signal.throwIfAborted();
  }
}
