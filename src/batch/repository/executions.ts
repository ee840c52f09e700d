// The statements that begin and end instances, executions and steps.
import { createHash } from 'node:crypto';
import { rowsOf, type Queryable } from '../../database/client.js';
import { notFound } from '../../support/errors.js';
import type { ExecutionStatus, StepExecution } from '../records.js';
import { OptimisticLockError } from '../failure.js';
import { COUNT_NAMES, NO_CHECKPOINT, NO_COUNTS, type StepKey } from './checkpoint-store.js';
import type { Repository } from './repository.js';
import type { Tables } from './tables.js';
import { transact } from './transaction.js';

export const ACTIVE = `('queued', 'running')`;

/** Milliseconds between the polls with which a process that runs a step checks whether it has to stop. */
export const STOP_POLL_INTERVAL = 500;

export interface Instance {
  readonly id: number;
  readonly uid: string;
  /** Counts the instances that have the same identifying parameters, from 1. */
  readonly run: number;
}

export interface StepRecord extends StepExecution {
  readonly checkpoint: string;
}

/** What an execution is launched with, as it is stored. */
export interface ExecutionInput {
  readonly parameters: string;
  readonly chunkSizes: string;
}

export interface LastExecution {
  readonly id: string;
  readonly status: ExecutionStatus;
  readonly isAbandoned: boolean;
}

/** Resolves with the latest instance that has these identifying parameters, and adds one if none is later than `afterRun`. */
export async function findOrAddInstance(
  { database, tables }: Repository,
  job: string,
  identity: string,
  afterRun = 0,
): Promise<Instance> {
  const key = createHash('sha256').update(identity).digest('hex');
  for (;;) {
    const select = `SELECT id, uid, run FROM ${tables.instances} WHERE job = $1 AND key = $2 AND run > $3 ORDER BY run DESC LIMIT 1`;
    const [found] = await rowsOf<Instance>(database, select, [job, key, afterRun]);
    if (found) return found;
    const insert = `INSERT INTO ${tables.instances} (job, key, parameters, run) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`;
    await transact(database, (client) => client.query(insert, [job, key, identity, afterRun + 1]));
  }
}

/** The instance of an execution, and what that execution was launched with. */
export async function findLaunch({ database, tables }: Repository, executionId: string) {
  const [row] = await rowsOf<Instance & ExecutionInput & { readonly job: string }>(
    database,
    `SELECT i.id, uid, run, job, coalesce(e.parameters, i.parameters) AS parameters, chunk_sizes AS "chunkSizes"
     FROM ${tables.executions} e JOIN ${tables.instances} i ON i.id = e.instance_id WHERE e.id = $1`,
    [executionId],
  );
  const { job, parameters, chunkSizes, ...instance } = row ?? notFound(`execution ${executionId}`);
  return { job, instance, input: { parameters, chunkSizes } };
}

export async function lastExecution({ database, tables }: Pick<Repository, 'database' | 'tables'>, instance: Instance) {
  const select = `SELECT id::text, is_abandoned AS "isAbandoned",
      CASE WHEN status = 'interrupted' AND is_stop_asked THEN 'stopped' ELSE status END AS status
    FROM ${tables.executions} e WHERE instance_id = $1 ORDER BY e.id DESC LIMIT 1`;
  return (await rowsOf<LastExecution>(database, select, [instance.id]))[0];
}

/** Whether the instance of this last execution will never run again. */
export const isFinal = (last: LastExecution | undefined): boolean =>
  last !== undefined && (last.status === 'completed' || last.isAbandoned);

/** Marks what a dead process has left as interrupted, so that it can commit nothing more, and returns the last execution. */
async function takeOver(client: Queryable, tables: Tables, instance: Instance): Promise<LastExecution | undefined> {
  const { executions, steps } = tables;
  const ended = `status = 'interrupted', ended_at = now()`;
  await client.query(`UPDATE ${executions} SET ${ended} WHERE instance_id = $1 AND status IN ${ACTIVE}`, [instance.id]);
  await client.query(
    `UPDATE ${steps} SET ${ended} WHERE status = 'running' AND execution_id IN (SELECT id FROM ${executions} WHERE instance_id = $1)`,
    [instance.id],
  );
  return lastExecution({ database: client as Repository['database'], tables }, instance);
}

/** Gives an instance up, unless it has completed. Only the holder of its lock may call this. */
export function abandonInstance({ database, tables }: Repository, instance: Instance) {
  return transact(database, async (client) => {
    const last = await takeOver(client, tables, instance);
    if (last === undefined || isFinal(last)) return last;
    await client.query(`UPDATE ${tables.executions} SET is_abandoned = true WHERE id = $1`, [last.id]);
    await client.query(`DELETE FROM ${tables.workItems} WHERE instance_id = $1`, [instance.id]);
    return last;
  });
}

/**
 * Records a new execution. Only the holder of the instance's lock may call this. If the last execution is final or has
 * one of `noRestartStatuses`, nothing is added and the call resolves with that execution.
 */
export function addExecution(
  { database, tables }: Repository,
  instance: Instance,
  { parameters, chunkSizes }: ExecutionInput,
  noRestartStatuses: readonly ExecutionStatus[],
): Promise<LastExecution> {
  return transact(database, async (client) => {
    const last = await takeOver(client, tables, instance);
    if (last && (isFinal(last) || noRestartStatuses.includes(last.status))) return last;
    const insert = `INSERT INTO ${tables.executions} (instance_id, status, parameters, chunk_sizes)
      VALUES ($1, 'queued', nullif($2, (SELECT parameters FROM ${tables.instances} WHERE id = $1)), $3)
      RETURNING id::text, status, is_abandoned AS "isAbandoned"`;
    return (await rowsOf(client, insert, [instance.id, parameters, chunkSizes]))[0] as LastExecution;
  });
}

/**
 * Runs a statement that has to affect a row. It runs at READ COMMITTED, because a stop request may update the row at
 * any moment, and a stricter isolation level would report that as a conflict.
 */
async function updateOrConflict({ database }: Repository, statement: string, values: unknown[]): Promise<void> {
  const changed = await transact(database, (client) => rowsOf(client, `${statement} RETURNING 1`, values));
  if (changed.length === 0) throw new OptimisticLockError('Another execution has taken this instance over.');
}

export const setStatus = (repository: Repository, id: string, status: ExecutionStatus, failure?: string) =>
  updateOrConflict(
    repository,
    `UPDATE ${repository.tables.executions} SET status = $2, failure = $3, ended_at = CASE WHEN $2 <> 'running' THEN now() END
     WHERE id = $1 AND status IN ${ACTIVE}`,
    [id, status, failure ?? null],
  );

export const requestStop = (repository: Repository, id: string) =>
  updateOrConflict(repository, `UPDATE ${repository.tables.executions} SET is_stop_asked = true WHERE id = $1`, [id]);

export async function findStopRequests({ database, tables }: Repository, ids: readonly string[]): Promise<string[]> {
  const select = `SELECT id::text FROM ${tables.executions} WHERE is_stop_asked AND id = ANY ($1::text::bigint[])`;
  return (await rowsOf<{ id: string }>(database, select, [`{${ids.join()}}`])).map(({ id }) => id);
}

/** Records the start of a step, which inherits the checkpoint and the counts of its `earlier` attempt. */
export const startStep = (repository: Repository, { executionId, step }: StepKey, earlier: StepRecord | undefined) =>
  updateOrConflict(
    repository,
    `INSERT INTO ${repository.tables.steps} (execution_id, name, status, checkpoint, ${COUNT_NAMES.join()})
     SELECT id, $2, 'running', $3, ${COUNT_NAMES.map((_, index) => `$${index + 4}`).join()}
     FROM ${repository.tables.executions} WHERE id = $1 AND status = 'running' FOR SHARE`,
    [
      executionId,
      step,
      earlier?.checkpoint ?? NO_CHECKPOINT,
      ...COUNT_NAMES.map((name) => (earlier?.counts ?? NO_COUNTS)[name]),
    ],
  );

/** Records the end of a step that did not complete. A completed step is recorded by its own last commit. */
export const endIncompleteStep = (
  repository: Repository,
  { executionId, step }: StepKey,
  status: ExecutionStatus,
  failure?: string,
) =>
  updateOrConflict(
    repository,
    `UPDATE ${repository.tables.steps} SET status = $3, exit_status = CASE WHEN $3 = 'failed' THEN $3 END, failure = $4, ended_at = now()
     WHERE execution_id = $1 AND name = $2 AND status = 'running'`,
    [executionId, step, status, failure ?? null],
  );
