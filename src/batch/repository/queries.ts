// The read-only queries about executions, their steps and their skipped items.
import { rowsOf } from '../../database/client.js';
import { notFound } from '../../support/errors.js';
import type { Execution, ExecutionFilter, ExecutionStatus, SkippedItem, StepExecution } from '../records.js';
import type { Counts, StepResult } from '../steps/api.js';
import { fromStored } from '../stored-json.js';
import { ACTIVE, type StepRecord } from './executions.js';
import { COUNTS, type Checkpoint } from './checkpoint-store.js';
import { IS_LOCKED } from './locks.js';
import type { Repository } from './repository.js';

const SKIPS_PER_PAGE = 500;

const millisecondsOf = (column: string) => `(extract(epoch FROM ${column}) * 1000)::float8`;
const dateOf = (milliseconds: number | null) => (milliseconds === null ? undefined : new Date(milliseconds));

export const isActive = (status: ExecutionStatus | undefined): boolean => status === 'queued' || status === 'running';

interface StepRow extends Record<'name' | 'checkpoint' | 'counts' | 'seen_by', string> {
  readonly status: StepExecution['status'];
  readonly exit_status: string | null;
  readonly failure: string | null;
  readonly started: number;
  readonly ended: number | null;
}

/**
 * For each execution, returns the latest attempt at each step of its instance up to that execution, in the order in
 * which the steps started.
 */
export async function stepsOf(
  { database, tables }: Repository,
  ids: readonly string[],
): Promise<Map<string, StepRecord[]>> {
  const rows = await rowsOf<StepRow>(
    database,
    `SELECT e.id::text AS seen_by, name, s.status, exit_status, s.failure, checkpoint, ${COUNTS},
       ${millisecondsOf('started_at')} AS started, ${millisecondsOf('s.ended_at')} AS ended
     FROM ${tables.executions} e, LATERAL (
       SELECT DISTINCT ON (name) s.* FROM ${tables.steps} s JOIN ${tables.executions} o ON o.id = s.execution_id
       WHERE o.instance_id = e.instance_id AND o.id <= e.id ORDER BY name, o.id DESC) s
     WHERE e.id = ANY ($1::text::bigint[]) ORDER BY s.execution_id, started_at, name`,
    [`{${ids.join()}}`],
  );
  const found = new Map(ids.map((id) => [id, [] as StepRecord[]]));
  for (const { seen_by, name, status, exit_status, failure, checkpoint, counts, started, ended } of rows) {
    found.get(seen_by)?.push({
      name,
      status,
      checkpoint,
      exitStatus: exit_status ?? undefined,
      failure: failure ?? undefined,
      counts: JSON.parse(counts) as Counts,
      state: (fromStored(checkpoint) as Checkpoint).state,
      startedAt: new Date(started),
      endedAt: dateOf(ended),
    });
  }
  return found;
}

interface ExecutionRow extends Record<'id' | 'job' | 'parameters', string> {
  readonly status: ExecutionStatus;
  readonly is_orphan: boolean;
  readonly isAbandoned: boolean;
  readonly failure: string | null;
  readonly launched: number;
  readonly ended: number | null;
}

/** Finds executions, the newest first. With `isLast`, only the latest execution of each instance is considered. */
export async function findExecutions(
  repository: Repository,
  {
    id,
    job,
    status,
    limit = 100,
    isLast = false,
  }: ExecutionFilter & { readonly id?: string; readonly isLast?: boolean },
): Promise<Execution[]> {
  const { database, tables } = repository;
  const select = `SELECT id::text, job, parameters, status, is_orphan, is_abandoned AS "isAbandoned", failure, launched, ended FROM (
      SELECT e.id, job, coalesce(e.parameters, i.parameters) AS parameters, is_abandoned, is_pruned, failure,
        is_orphan, ${millisecondsOf('launched_at')} AS launched, ${millisecondsOf('ended_at')} AS ended,
        CASE WHEN NOT is_orphan AND status <> 'interrupted' THEN status WHEN is_stop_asked THEN 'stopped' ELSE 'interrupted' END AS status
      FROM ${tables.executions} e JOIN ${tables.instances} i ON i.id = e.instance_id,
        LATERAL (SELECT CASE WHEN status IN ${ACTIVE} THEN NOT ${IS_LOCKED} ELSE false END AS is_orphan) o
      WHERE NOT $5 OR NOT EXISTS (SELECT FROM ${tables.executions} l WHERE l.instance_id = i.id AND l.id > e.id)) x
    WHERE (($1::bigint IS NULL AND NOT is_pruned) OR id = $1) AND ($2::text IS NULL OR job = $2) AND ($3::text IS NULL OR status = $3)
    ORDER BY x.id DESC LIMIT $4`;
  const query = () => rowsOf<ExecutionRow>(database, select, [id ?? null, job ?? null, status ?? null, limit, isLast]);
  let rows = await query();
  // An orphan is an active execution whose instance is not locked. PostgreSQL reads locks later than rows, so an
  // execution that has just ended can look like an orphan. A second query settles that.
  if (rows.some(({ is_orphan }) => is_orphan)) rows = await query();
  const steps = await stepsOf(
    repository,
    rows.map((row) => row.id),
  );
  return rows.map(({ is_orphan, launched, ended, ...row }) => ({
    ...row,
    parameters: fromStored(row.parameters),
    failure: row.failure ?? undefined,
    launchedAt: new Date(launched),
    endedAt: dateOf(ended),
    steps: (steps.get(row.id) ?? []).map(({ checkpoint, ...step }) =>
      step.status === 'running' && !isActive(row.status) ? { ...step, status: 'interrupted' } : step,
    ),
  }));
}

export const findExecution = async (repository: Repository, id: string): Promise<Execution> =>
  (await findExecutions(repository, { id }))[0] ?? notFound(`execution ${id}`);

export async function* skippedBy(repository: Repository, id: string): AsyncGenerator<SkippedItem> {
  const { database, tables } = repository;
  const executions = await rowsOf<{ id: string }>(
    database,
    `SELECT o.id::text FROM ${tables.executions} o JOIN ${tables.executions} e USING (instance_id) WHERE e.id = $1 ORDER BY o.id`,
    [id],
  );
  if (executions.length === 0) notFound(`execution ${id}`);
  const select = `SELECT id::text AS skip_id, step, phase, item, line::float8, reason FROM ${tables.skips}
    WHERE execution_id = $1 AND id > $2 ORDER BY id LIMIT ${SKIPS_PER_PAGE}`;
  type Row = Omit<SkippedItem, 'line'> & { skip_id: string; item: string; line: number | null };
  for (const execution of executions) {
    for (let after: string | undefined = '0'; after !== undefined;) {
      const rows: Row[] = await rowsOf<Row>(database, select, [execution.id, after]);
      for (const { skip_id, item, line, ...rest } of rows)
        yield { ...rest, item: fromStored(item), line: line ?? undefined };
      after = rows[SKIPS_PER_PAGE - 1]?.skip_id;
    }
  }
}

/** Returns the results of the steps that have ended, by name, as later steps see them. */
export const resultsOf = (steps: readonly StepExecution[]): Record<string, StepResult> =>
  Object.fromEntries(
    steps.flatMap(({ name, exitStatus, counts, state }) =>
      exitStatus === undefined ? [] : [[name, { exitStatus, counts, state }]],
    ),
  );
