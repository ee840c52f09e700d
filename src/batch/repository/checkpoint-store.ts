import { rowsOf, type Queryable, type SqlClient } from '../../database/client.js';
import { lendTransaction } from '../../database/lent-transaction.js';
import { logIgnored } from '../../support/debug.js';
import { describeValue, truncate } from '../../support/text.js';
import { NonRetryableStepError, OptimisticLockError } from '../failure.js';
import type { Counts, Phase } from '../steps/api.js';
import { fromStored, toStored } from '../stored-json.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

export const NO_COUNTS: Counts = { read: 0, filtered: 0, written: 0, skipped: 0, retries: 0, chunks: 0 };
export const COUNT_NAMES = Object.keys(NO_COUNTS) as (keyof Counts)[];
export const COUNTS = `json_build_object(${COUNT_NAMES.map((name) => `'${name}', ${name}`).join()})::text AS counts`;
export const NO_CHECKPOINT = '{"positions":{},"state":{}}';

/** A skipped item whose JSON is longer than this is recorded as truncated text. */
const MAX_SKIPPED_LENGTH = 65_536;
const STATE_SUBJECT = "The step's state or position";

export interface Checkpoint {
  readonly positions: { readonly reader?: unknown; readonly writer?: unknown };
  readonly state: Record<string, unknown>;
}

export interface Skip {
  readonly phase: Phase;
  readonly item: unknown;
  readonly line: number | undefined;
  readonly reason: string;
}

/** What one commit adds to a step's record. */
export interface StepContribution {
  readonly positions?: Checkpoint['positions'];
  readonly counts?: Counts;
  readonly skips?: readonly Skip[];
  readonly skipLimit?: number | undefined;
  /** If set, the commit completes the step or the work item. */
  readonly exitStatus?: string;
}

export interface StepKey {
  readonly executionId: string;
  readonly step: string;
}

/** The committed progress of a step, or of one work item of a remote step. */
export interface StepState extends StepKey {
  readonly workItemId?: string;
  readonly checkpoint: string;
  readonly version: number;
  readonly counts: Counts;
}

export const tooManySkips = (limit: number, { line, reason }: Skip, options?: { readonly cause: unknown }): Error =>
  new NonRetryableStepError(
    `The limit of ${limit} skipped items is reached. ${line === undefined ? '' : `Line ${line}: `}${reason}`,
    options,
  );

/**
 * Commits work in one transaction with its checkpoint. A version number makes the commit fail if another process has
 * advanced the checkpoint.
 */
export class CheckpointStore {
  readonly state: Checkpoint['state'];
  positions: Checkpoint['positions'];
  /** The counts of the whole step, as of the last commit. */
  counts: Counts;
  version: number;
  readonly #repository: Repository;
  readonly #initial: StepState;

  constructor(repository: Repository, initial: StepState) {
    this.#repository = repository;
    this.#initial = initial;
    const { state, positions } = fromStored(initial.checkpoint) as Checkpoint;
    this.state = state;
    this.positions = positions;
    this.counts = initial.counts;
    this.version = initial.version;
  }

  /** Returns a function that restores `state` to its current content, for use after a rollback. */
  snapshotState(): () => void {
    const stored = toStored(this.state, STATE_SUBJECT);
    return () => {
      for (const key of Object.keys(this.state)) Reflect.deleteProperty(this.state, key);
      Object.assign(this.state, fromStored(stored));
    };
  }

  async commit(work: (db: SqlClient) => Promise<StepContribution>): Promise<void> {
    const committed = await transact(this.#repository.database, async (client) => {
      await this.#lock(client);
      const contribution = await lendTransaction(client, (db) => work(db as SqlClient));
      return { positions: contribution.positions ?? this.positions, counts: await this.#record(client, contribution) };
    });
    this.positions = committed.positions;
    this.counts = committed.counts;
    this.version++;
  }

  /**
   * Locks the checkpoint's row and checks its version. This precedes the work, so that a process that has lost the race
   * writes nothing outside the database either.
   */
  async #lock(client: Queryable): Promise<void> {
    const { steps, workItems } = this.#repository.tables;
    const { executionId, step, workItemId } = this.#initial;
    const [row, key] = workItemId
      ? [`${workItems} WHERE id = $2`, [workItemId]]
      : [`${steps} WHERE execution_id = $2 AND name = $3 AND status = 'running'`, [executionId, step]];
    const [found] = await rowsOf<{ counts?: string }>(
      client,
      `SELECT ${workItemId ? '' : COUNTS} FROM ${row} AND version = $1 FOR UPDATE`,
      [this.version, ...key],
    );
    if (found === undefined) throw checkpointConflict();
    // The counts are read again, because remote workers add to them too.
    if (found.counts) this.counts = JSON.parse(found.counts) as Counts;
  }

  async #record(client: Queryable, contribution: StepContribution): Promise<Counts> {
    const { steps, workItems } = this.#repository.tables;
    const { executionId, step, workItemId } = this.#initial;
    const {
      positions = this.positions,
      counts = NO_COUNTS,
      skips = [],
      skipLimit = Infinity,
      exitStatus,
    } = contribution;
    const checkpoint = toStored({ positions, state: this.state }, STATE_SUBJECT);
    if (skips.length > 0) await this.#recordSkips(client, skips);
    if (workItemId && exitStatus) await client.query(`DELETE FROM ${workItems} WHERE id = $1`, [workItemId]);
    else if (workItemId)
      await client.query(`UPDATE ${workItems} SET checkpoint = $2, version = version + 1, starts = 0 WHERE id = $1`, [
        workItemId,
        checkpoint,
      ]);

    const changes = COUNT_NAMES.map((name) => `${name} = ${name} + ${counts[name]}`);
    const values = [executionId, step];
    if (!workItemId) changes.push(`version = version + 1, checkpoint = $${values.push(checkpoint)}`);
    if (!workItemId && exitStatus)
      changes.push(`status = 'completed', ended_at = clock_timestamp(), exit_status = $${values.push(exitStatus)}`);
    const [row] = await rowsOf<{ counts: string }>(
      client,
      `UPDATE ${steps} SET ${changes.join()} WHERE execution_id = $1 AND name = $2 AND status = 'running' RETURNING ${COUNTS}`,
      values,
    );
    if (row === undefined) throw checkpointConflict();
    const totals = JSON.parse(row.counts) as Counts;
    // The limit is checked against the totals, because a worker does not know what other workers have skipped
    // meanwhile.
    if (skips[0] && totals.skipped > skipLimit) throw tooManySkips(skipLimit, skips[0]);
    return totals;
  }

  async #recordSkips(client: Queryable, skips: readonly Skip[]): Promise<void> {
    const { executionId, step } = this.#initial;
    await client.query(
      `INSERT INTO ${this.#repository.tables.skips} (execution_id, step, phase, item, line, reason)
       SELECT $1, $2, s.* FROM json_to_recordset($3::text::json) AS s (phase text, item text, line bigint, reason text)`,
      [executionId, step, JSON.stringify(skips.map((skip) => ({ ...skip, item: storedItem(skip.item) })))],
    );
  }
}

const checkpointConflict = () =>
  new OptimisticLockError(
    'Its checkpoint has moved: another process has taken over, or the answer to a commit was lost.',
  );

function storedItem(item: unknown): string {
  try {
    const stored = toStored(item, 'An item');
    return stored.length > MAX_SKIPPED_LENGTH ? JSON.stringify(truncate(stored, MAX_SKIPPED_LENGTH)) : stored;
  } catch (error) {
    logIgnored('serializing a skipped item', error);
    return JSON.stringify(describeValue(item));
  }
}
