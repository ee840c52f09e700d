// The statements that begin and end instances, executions and steps.
import { createHash } from 'node:crypto';
import { rowsOf } from '../../database/client.js';
import type { ExecutionStatus, StepExecution } from '../records.js';
import { OptimisticLockError } from '../failure.js';
import { COUNT_NAMES, NO_CHECKPOINT, NO_COUNTS, type StepKey } from './checkpoint-store.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

export const ACTIVE = `('queued', 'running')`;

/** Milliseconds between the polls with which a process that runs a step checks whether it has to stop. */
export const STOP_POLL_INTERVAL = 500;

export interface Instance {
  readonly id: number;
  readonly uid: string;
}

export interface StepRecord extends StepExecution {
  readonly checkpoint: string;
}

export async function findOrAddInstance(
  { database, tables }: Repository,
  job: string,
  parameters: string,
): Promise<Instance> {
  const key = createHash('sha256').update(parameters).digest('hex');
  for (;;) {
    const select = `SELECT id, uid FROM ${tables.instances} WHERE job = $1 AND key = $2`;
    const [found] = await rowsOf<Instance>(database, select, [job, key]);
    if (found) return found;
    const insert = `INSERT INTO ${tables.instances} (job, key, parameters) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`;
    await transact(database, (client) => client.query(insert, [job, key, parameters]));
  }
}

export async function lastExecution({ database, tables }: Pick<Repository, 'database' | 'tables'>, instance: Instance) {
  const select = `SELECT id::text, CASE WHEN status = 'interrupted' AND is_stop_asked THEN 'stopped' ELSE status END AS status
    FROM ${tables.executions} e WHERE instance_id = $1 ORDER BY e.id DESC LIMIT 1`;
  return (await rowsOf<{ id: string; status: ExecutionStatus }>(database, select, [instance.id]))[0];
}

/**
 * Records a new execution. Only the holder of the instance's lock may call this. Earlier executions are marked as
 * interrupted, so they can commit nothing more. If the last execution has completed or has one of `noRestartStatuses`,
 * nothing is added and the call resolves with that execution.
 */
export function addExecution(
  { database, tables }: Repository,
  instance: Instance,
  noRestartStatuses: readonly ExecutionStatus[],
) {
  const { executions, steps } = tables;
  return transact(database, async (client) => {
    const ended = `status = 'interrupted', ended_at = now()`;
    await client.query(`UPDATE ${executions} SET ${ended} WHERE instance_id = $1 AND status IN ${ACTIVE}`, [
      instance.id,
    ]);
    await client.query(
      `UPDATE ${steps} SET ${ended} WHERE status = 'running' AND execution_id IN (SELECT id FROM ${executions} WHERE instance_id = $1)`,
      [instance.id],
    );
    const last = await lastExecution({ database: client as Repository['database'], tables }, instance);
    if (last && (last.status === 'completed' || noRestartStatuses.includes(last.status))) return last;
    const insert = `INSERT INTO ${executions} (instance_id, status) VALUES ($1, 'queued') RETURNING id::text, status`;
    return (await rowsOf(client, insert, [instance.id]))[0] as { id: string; status: ExecutionStatus };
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
