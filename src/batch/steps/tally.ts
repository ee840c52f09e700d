import { NonRetryableError } from '../../index.js';
import { sleep } from '../../support/abort.js';
import { backoffDelay } from '../../support/backoff.js';
import { causesOf } from '../../support/errors.js';
import { defined } from '../../support/objects.js';
import { failureText } from '../failure.js';
import { NO_COUNTS, tooManySkips, type Entry, type Skip } from '../repository/ledger.js';
import type { ChunkOptions, Phase } from './api.js';
import type { StepRun } from './run.js';

const RETRY_DEFAULTS = { maxAttempts: 3, initialDelay: 500, multiplier: 2, maxDelay: 30_000 };

/** An item on its way through a chunk. */
export interface Row {
  readonly item: unknown;
  readonly line: number | undefined;
}

/** Decides what becomes of the errors in one chunk, and counts. */
export class Tally {
  readonly counts = { ...NO_COUNTS };
  readonly skips: Skip[] = [];
  readonly #options: ChunkOptions;
  readonly #run: StepRun;

  constructor(options: ChunkOptions, run: StepRun) {
    this.#options = options;
    this.#run = run;
  }

  get entry(): Entry {
    const { counts, skips } = this;
    return { counts: { ...counts, skipped: skips.length }, skips, skipLimit: this.#options.skip?.limit };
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

  /** Resolves to whether there is another attempt. */
  async waitToRetry(phase: Phase, error: unknown, attempt: number, row?: Row): Promise<boolean> {
    const { signal } = this.#run.context;
    if (this.#options.retry === undefined || signal.aborted) return false;
    const retry = { ...RETRY_DEFAULTS, ...defined(this.#options.retry) };
    if (attempt >= retry.maxAttempts || causesOf(error).some((each) => each instanceof NonRetryableError)) return false;
    if (retry.retryOn && !retry.retryOn(error, phase)) return false;
    this.counts.retries++;
    if (row) await this.#options.onItemError?.({ phase, ...row, error, outcome: 'retried' }, this.#run.context);
    return sleep(backoffDelay(retry, attempt), signal);
  }

  /** What a stop has cut off says nothing about the item. */
  maySkip(phase: Phase, error: unknown): boolean {
    return !this.#run.context.signal.aborted && (this.#options.skip?.skipOn(error, phase) ?? false);
  }

  async skipOrThrow(phase: Phase, row: Row, error: unknown, context = this.#run.context): Promise<void> {
    context.signal.throwIfAborted();
    const skip = { phase, ...row, reason: failureText(error) };
    const isSkippable = this.maySkip(phase, error);
    const limit = this.#options.skip?.limit ?? 0;
    const isSkipped = isSkippable && this.#run.ledger.counts.skipped + this.skips.length < limit;
    if (isSkipped) this.skips.push(skip);
    await this.#options.onItemError?.({ phase, ...row, error, outcome: isSkipped ? 'skipped' : 'failed' }, context);
    if (isSkipped) return;
    if (isSkippable) throw tooManySkips(limit, skip);
    throw row.line === undefined ? error : new Error(`Line ${row.line}: ${skip.reason}`, { cause: error });
  }
}
