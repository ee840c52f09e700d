import { rowsOf } from '../../database/client.js';
import type { PruneOptions } from '../api.js';
import type { Repository } from './repository.js';
import { transact } from './transaction.js';

/** Each transaction takes so many instances, so that a large backlog holds no lock for long. */
const INSTANCES_AT_ONCE = 200;

/** Deletes the records of instances that will not run again, and resolves with the number of those instances. */
export async function prune({ database, tables }: Repository, options: PruneOptions): Promise<number> {
  const { instances, executions, steps, skips } = tables;
  const { olderThan, job = null, forget = false } = options;
  // Only an instance's last execution can be completed or abandoned.
  const due = `SELECT e.id, instance_id FROM ${executions} e JOIN ${instances} i ON i.id = e.instance_id
    WHERE (status = 'completed' OR is_abandoned) ${forget ? '' : 'AND NOT is_pruned'} AND ($2::text IS NULL OR job = $2)
      AND extract(epoch FROM now() - ended_at) * 1000 >= $1::float8
    ORDER BY e.id LIMIT ${INSTANCES_AT_ONCE} FOR UPDATE OF e SKIP LOCKED`;
  const statement = forget
    ? `WITH due AS (${due}) DELETE FROM ${instances} WHERE id IN (SELECT instance_id FROM due) RETURNING 1`
    : `WITH due AS (${due}),
         earlier AS (DELETE FROM ${executions} e USING due WHERE e.instance_id = due.instance_id AND e.id < due.id),
         steps AS (DELETE FROM ${steps} WHERE execution_id IN (SELECT id FROM due)),
         skips AS (DELETE FROM ${skips} WHERE execution_id IN (SELECT id FROM due))
       UPDATE ${executions} SET is_pruned = true WHERE id IN (SELECT id FROM due) RETURNING 1`;
  let total = 0;
  for (;;) {
    const { length } = await transact(database, (client) => rowsOf(client, statement, [olderThan, job]));
    total += length;
    if (length < INSTANCES_AT_ONCE) return total;
  }
}
