import { NonRetryableError } from '../../index.js';
import { sleep } from '../../support/abort.js';
import { backoffDelay } from '../../support/backoff.js';
import { causesOf } from '../../support/errors.js';
import { defined } from '../../support/objects.js';
import { StepError, failureText } from '../failure.js';
import { NO_COUNTS, tooManySkips, type StepContribution, type Skip } from '../repository/checkpoint-store.js';
import type { ChunkOptions, Phase } from './api.js';
import type { StepRun } from './run.js';

const RETRY_DEFAULTS = { maxAttempts: 3, initialDelay: 500, multiplier: 2, maxDelay: 30_000 };

/** An item on its way through a chunk. */
export interface ChunkItem {
  readonly item: unknown;
  readonly line: number | undefined;
}

/** Collects the counts and skipped items of one chunk, and applies the step's retry and skip policy to its errors. */
export class ChunkTracker {
  readonly counts = { ...NO_COUNTS };
  readonly skips: Skip[] = [];
  readonly #options: ChunkOptions;
  readonly #run: StepRun;

  constructor(options: ChunkOptions, run: StepRun) {
    this.#options = options;
    this.#run = run;
  }

  get contribution(): StepContribution {
    const { counts, skips } = this;
    return { counts: { ...counts, skipped: skips.length }, skips, skipLimit: this.#options.skip?.limit };
  }

  get canSkip(): boolean {
    return this.#options.skip !== undefined;
  }

  async retrying<T>(phase: Phase, work: () => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await work();
      } catch (error) {
        if (!(await this.waitToRetry(phase, error, attempt))) throw error;
      }
    }
  }

  /** Resolves to whether the error is retried, after the backoff delay if it is. */
  async waitToRetry(phase: Phase, error: unknown, attempt: number, chunkItem?: ChunkItem): Promise<boolean> {
    const { signal } = this.#run.context;
    if (this.#options.retry === undefined || signal.aborted) return false;
    const retry = { ...RETRY_DEFAULTS, ...defined(this.#options.retry) };
    if (attempt >= retry.maxAttempts || causesOf(error).some((each) => each instanceof NonRetryableError)) return false;
    if (retry.retryOn && !retry.retryOn(error, phase)) return false;
    this.counts.retries++;
    if (chunkItem)
      await this.#options.onItemError?.({ phase, ...chunkItem, error, outcome: 'retried' }, this.#run.context);
    return sleep(backoffDelay(retry, attempt), signal);
  }

  /** An item is never skipped after an abort, because the abort may be what caused its error. */
  maySkip(phase: Phase, error: unknown): boolean {
    return !this.#run.context.signal.aborted && (this.#options.skip?.skipOn(error, phase) ?? false);
  }

  async skipOrThrow(phase: Phase, chunkItem: ChunkItem, error: unknown, context = this.#run.context): Promise<void> {
    context.signal.throwIfAborted();
    const skip = { phase, ...chunkItem, reason: failureText(error) };
    const isSkippable = this.maySkip(phase, error);
    const limit = this.#options.skip?.limit ?? 0;
    const isSkipped = isSkippable && this.#run.checkpoints.counts.skipped + this.skips.length < limit;
    if (isSkipped) this.skips.push(skip);
    await this.#options.onItemError?.(
      { phase, ...chunkItem, error, outcome: isSkipped ? 'skipped' : 'failed' },
      context,
    );
    if (isSkipped) return;
    if (isSkippable) throw tooManySkips(limit, skip, { cause: error });
    throw chunkItem.line === undefined
      ? error
      : new StepError(`Line ${chunkItem.line}: ${skip.reason}`, { cause: error });
  }
}
