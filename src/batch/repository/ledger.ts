import { rowsOf, type Queryable, type SqlClient } from '../../database/client.js';
import { JmsError, NonRetryableError } from '../../index.js';
import { describeValue, truncate } from '../../support/text.js';
import { Superseded } from '../failure.js';
import type { Counts, Phase } from '../steps/api.js';
import { fromStored, toStored } from '../stored-json.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

export const NO_COUNTS: Counts = { read: 0, filtered: 0, written: 0, skipped: 0, retries: 0, chunks: 0 };
export const COUNT_NAMES = Object.keys(NO_COUNTS) as (keyof Counts)[];
export const COUNTS = `json_build_object(${COUNT_NAMES.map((name) => `'${name}', ${name}`).join()})::text AS counts`;
export const NO_CHECKPOINT = '{"positions":{},"state":{}}';

/** A longer one is recorded as the beginning of its text. */
const MAX_SKIPPED_LENGTH = 65_536;
const STATE = "The step's state or position";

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

/** What one commit adds. */
export interface Entry {
  readonly positions?: Checkpoint['positions'];
  readonly counts?: Counts;
  readonly skips?: readonly Skip[];
  readonly skipLimit?: number | undefined;
  /** Completes the step, or the share. */
  readonly exitStatus?: string;
}

export interface StepKey {
  readonly executionId: string;
  readonly step: string;
}

/** Where a step, or a worker's share of one, stands. */
export interface Standing extends StepKey {
  readonly shareId?: string;
  readonly checkpoint: string;
  readonly version: number;
  readonly counts: Counts;
}

export const tooManySkips = (limit: number, { line, reason }: Skip): Error =>
  new NonRetryableError(
    `The limit of ${limit} skipped items is reached. ${line === undefined ? '' : `Line ${line}: `}${reason}`,
  );

/** Commits work together with its checkpoint, and only if nobody else has moved that on. */
export class Ledger {
  readonly state: Checkpoint['state'];
  positions: Checkpoint['positions'];
  /** Of the whole step, as of the last commit. */
  counts: Counts;
  version: number;
  readonly #repository: Repository;
  readonly #standing: Standing;

  constructor(repository: Repository, standing: Standing) {
    this.#repository = repository;
    this.#standing = standing;
    ({ state: this.state, positions: this.positions } = fromStored(standing.checkpoint) as Checkpoint);
    ({ counts: this.counts, version: this.version } = standing);
  }

  /** Returns the way to put the state back as it is now, after a rollback. */
  markState(): () => void {
    const stored = toStored(this.state, STATE);
    return () => {
      for (const key of Object.keys(this.state)) Reflect.deleteProperty(this.state, key);
      Object.assign(this.state, fromStored(stored));
    };
  }

  async commit(work: (db: SqlClient) => Promise<Entry>): Promise<void> {
    [this.positions, this.counts] = await transact(this.#repository.database, async (client) => {
      await this.#lock(client);
      const entry = await lend(client, work);
      return [entry.positions ?? this.positions, await this.#record(client, entry)] as const;
    });
    this.version++;
  }

  /** Before the work, so that a loser writes nothing outside the database either. */
  async #lock(client: Queryable): Promise<void> {
    const { steps, shares } = this.#repository.tables;
    const { executionId, step, shareId } = this.#standing;
    const [row, key] = shareId
      ? [`${shares} WHERE id = $2`, [shareId]]
      : [`${steps} WHERE execution_id = $2 AND name = $3 AND status = 'running'`, [executionId, step]];
    const [found] = await rowsOf<{ counts?: string }>(
      client,
      `SELECT ${shareId ? '' : COUNTS} FROM ${row} AND version = $1 FOR UPDATE`,
      [this.version, ...key],
    );
    if (found === undefined) throw moved();
    // Workers add to them too.
    if (found.counts) this.counts = JSON.parse(found.counts) as Counts;
  }

  async #record(client: Queryable, entry: Entry): Promise<Counts> {
    const { steps, shares } = this.#repository.tables;
    const { executionId, step, shareId } = this.#standing;
    const { positions = this.positions, counts = NO_COUNTS, skips = [], skipLimit = Infinity, exitStatus } = entry;
    const checkpoint = toStored({ positions, state: this.state }, STATE);
    if (skips.length > 0) await this.#recordSkips(client, skips);
    if (shareId && exitStatus) await client.query(`DELETE FROM ${shares} WHERE id = $1`, [shareId]);
    else if (shareId)
      await client.query(`UPDATE ${shares} SET checkpoint = $2, version = version + 1, starts = 0 WHERE id = $1`, [
        shareId,
        checkpoint,
      ]);

    const changes = COUNT_NAMES.map((name) => `${name} = ${name} + ${counts[name]}`);
    const values = [executionId, step];
    if (!shareId) changes.push(`version = version + 1, checkpoint = $${values.push(checkpoint)}`);
    if (!shareId && exitStatus)
      changes.push(`status = 'completed', ended_at = clock_timestamp(), exit_status = $${values.push(exitStatus)}`);
    const [row] = await rowsOf<{ counts: string }>(
      client,
      `UPDATE ${steps} SET ${changes.join()} WHERE execution_id = $1 AND name = $2 AND status = 'running' RETURNING ${COUNTS}`,
      values,
    );
    if (row === undefined) throw moved();
    const totals = JSON.parse(row.counts) as Counts;
    // Each worker has checked only against what it knew.
    if (skips[0] && totals.skipped > skipLimit) throw tooManySkips(skipLimit, skips[0]);
    return totals;
  }

  async #recordSkips(client: Queryable, skips: readonly Skip[]): Promise<void> {
    const { executionId, step } = this.#standing;
    await client.query(
      `INSERT INTO ${this.#repository.tables.skips} (execution_id, step, phase, item, line, reason)
       SELECT $1, $2, s.* FROM json_to_recordset($3::text::json) AS s (phase text, item text, line bigint, reason text)`,
      [executionId, step, JSON.stringify(skips.map((skip) => ({ ...skip, item: storedItem(skip.item) })))],
    );
  }
}

const moved = () =>
  new Superseded('Its checkpoint has moved: another process has taken over, or the answer to a commit was lost.');

function storedItem(item: unknown): string {
  try {
    const stored = toStored(item, 'An item');
    return stored.length > MAX_SKIPPED_LENGTH ? JSON.stringify(truncate(stored, MAX_SKIPPED_LENGTH)) : stored;
  } catch {
    return JSON.stringify(describeValue(item));
  }
}

/** A query that came later would run in whichever transaction has the connection next. */
async function lend<T>(client: Queryable, work: (db: SqlClient) => Promise<T>): Promise<T> {
  let lent: SqlClient | undefined = client as SqlClient;
  const ended = () => new JmsError('ILLEGAL_STATE', "The step's transaction has ended. Await each query.");
  try {
    return await work({ query: (text, values) => lent?.query(text, values) ?? Promise.reject(ended()) });
  } finally {
    lent = undefined;
  }
}
