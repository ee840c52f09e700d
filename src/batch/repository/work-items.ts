// The work items of remote steps. A work item is one chunk or partition; its table and the error texts call it a share.
// The commit that completes a work item also deletes its row, so each one is counted once.
import { randomUUID } from 'node:crypto';
import { rowsOf, type Queryable } from '../../database/client.js';
import type { Counts } from '../steps/api.js';
import { toStored } from '../stored-json.js';
import type { Instance } from './executions.js';
import { COUNTS, NO_CHECKPOINT, type StepState } from './checkpoint-store.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

/** The work items of one remote step, for the step's manager. */
export class WorkItemRepository {
  readonly #repository: Repository;
  readonly #key: [instance: number, step: string];

  constructor(repository: Repository, instance: Instance, step: string) {
    this.#repository = repository;
    this.#key = [instance.id, step];
  }

  /** Inserts a work item for each input within the manager's transaction `db`, and resolves with their ids. */
  async add(db: Queryable, inputs: readonly unknown[], subject: string): Promise<string[]> {
    const insert = `INSERT INTO ${this.#repository.tables.workItems} (instance_id, step, id, input, checkpoint) VALUES ($1, $2, $3, $4, $5)`;
    const workItems = inputs.map(
      (input) => [randomUUID(), toStored(input, subject, { keepsSourceText: true })] as const,
    );
    for (const workItem of workItems) await db.query(insert, [...this.#key, ...workItem, NO_CHECKPOINT]);
    return workItems.map(([id]) => id);
  }

  /**
   * Clears the failures and start counts of the work items that earlier executions left, and resolves with their ids.
   */
  async reopen(): Promise<string[]> {
    const rows = await update<{ id: string }>(
      this.#repository,
      `WITH open AS (UPDATE ${this.#repository.tables.workItems} SET failure = NULL, starts = 0 WHERE instance_id = $1 AND step = $2 RETURNING id, turn)
       SELECT id FROM open ORDER BY turn`,
      this.#key,
    );
    return rows.map(({ id }) => id);
  }

  /** Resolves with a work item's progress, or with undefined once the work item is complete. */
  async findProgress(id: string): Promise<{ version: number; failure: string | null } | undefined> {
    const { database, tables } = this.#repository;
    return (
      await database.query<{ version: number; failure: string | null }>(
        `SELECT version::float8, failure FROM ${tables.workItems} WHERE id = $1`,
        [id],
      )
    ).rows[0];
  }
}

export interface ClaimedWorkItem extends StepState {
  readonly workItemId: string;
  readonly input: string;
  readonly parameters: string;
  readonly chunkSizes: string;
  /** How many times the work item has been started since its last commit. */
  readonly starts: number;
}

/**
 * Counts a start of a work item, and loads it. Resolves with undefined if the work item is complete or has failed, or
 * if its step is not running. Several workers may claim the same work item; the first to commit continues.
 */
export async function claimWorkItem(
  repository: Repository,
  job: string,
  id: string,
): Promise<ClaimedWorkItem | undefined> {
  const { workItems, instances, executions, steps } = repository.tables;
  const [row] = await update<Omit<ClaimedWorkItem, 'counts'> & { counts: string }>(
    repository,
    `UPDATE ${workItems} h SET starts = starts + 1 FROM ${instances} i, ${executions} e, ${steps} s
     WHERE h.id = $1 AND h.failure IS NULL AND i.id = h.instance_id AND i.job = $2 AND e.instance_id = i.id
       AND s.execution_id = e.id AND s.name = h.step AND s.status = 'running'
     RETURNING h.id AS "workItemId", e.id::text AS "executionId", step, input, coalesce(e.parameters, i.parameters) AS parameters,
       chunk_sizes AS "chunkSizes", h.checkpoint, h.version::float8, starts, ${COUNTS}`,
    [id, job],
  );
  return row && { ...row, counts: JSON.parse(row.counts) as Counts };
}

export async function isStepRunning(
  { database, tables }: Repository,
  { executionId, step }: ClaimedWorkItem,
): Promise<boolean> {
  const select = `SELECT FROM ${tables.steps} WHERE execution_id = $1 AND name = $2 AND status = 'running'`;
  return (await rowsOf(database, select, [executionId, step])).length > 0;
}

/**
 * Records a work item's failure, unless another worker has advanced it or the claim's execution no longer runs the
 * step.
 */
export async function failWorkItem(
  repository: Repository,
  claim: ClaimedWorkItem,
  version: number,
  failure: string,
): Promise<void> {
  const { workItems, steps } = repository.tables;
  await update(
    repository,
    `UPDATE ${workItems} SET failure = $3 WHERE id = $1 AND version = $2
       AND EXISTS (SELECT FROM ${steps} WHERE execution_id = $4 AND name = step AND status = 'running')`,
    [claim.workItemId, version, failure, claim.executionId],
  );
}

const update = <Row>({ database }: Repository, text: string, values: unknown[]) =>
  transact(database, (client) => rowsOf<Row>(client, text, values));
