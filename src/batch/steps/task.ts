import type { SqlClient } from '../../database/client.js';
import { Deferred } from '../../support/deferred.js';
import { ignore } from '../../support/errors.js';
import { checkValue, is } from '../../support/options.js';
import type { Entry } from '../repository/ledger.js';
import type { StepContext } from './api.js';
import type { Step } from './step.js';
import { exitStatusOf, stepNameRule, type StepRun } from './run.js';

/**
 * A step that is one function. A string that it returns is its exit status. What it does through `db` commits with its
 * completion. To be stopped it has to throw, as `signal.throwIfAborted()` does.
 */
export function taskStep(name: string, task: (context: StepContext) => unknown): Step {
  checkValue('The name of a step', name, stepNameRule);
  checkValue('A task', task, is.function);
  return { kind: 'step', name, run: (run) => runTask(task, run) };
}

/** The transaction begins at the first query, so that a long task without one holds no connection. */
async function runTask(task: (context: StepContext) => unknown, { context, ledger }: StepRun): Promise<void> {
  const begun = new Deferred<SqlClient>();
  const finished = new Deferred<Entry>();
  let committing: Promise<void> | undefined;
  const commit = () => (committing ??= ledger.commit((db) => (begun.resolve(db), finished.promise)));
  const db: SqlClient = {
    async query(text, values) {
      commit().catch(begun.reject);
      return (await begun.promise).query(text, values);
    },
  };
  try {
    finished.resolve({ exitStatus: exitStatusOf(await task({ ...context, db })) });
  } catch (error) {
    finished.reject(error);
    await committing?.catch(ignore);
    throw error;
  }
  await commit();
}
