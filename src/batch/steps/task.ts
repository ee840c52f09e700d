import type { SqlClient } from '../../database/client.js';
import { ignoreError } from '../../support/debug.js';
import { Deferred } from '../../support/deferred.js';
import { checkValue, is } from '../../support/options.js';
import type { StepContribution } from '../repository/checkpoint-store.js';
import type { StepContext } from './api.js';
import type { Step } from './step.js';
import { exitStatusOf, stepNameRule, type StepRun } from './run.js';

/**
 * A step that runs one function. If the function returns a string, that is the exit status. Its queries through `db`
 * commit together with the step's completion. To be stopped, the function has to throw, as `signal.throwIfAborted()`
 * does.
 */
export function taskStep(name: string, task: (context: StepContext) => unknown): Step {
  checkValue('The name of a step', name, stepNameRule);
  checkValue('A task', task, is.function);
  return { kind: 'step', name, run: (run) => runTask(task, run) };
}

/** The transaction begins at the first query, so that a long task that makes no query holds no connection. */
async function runTask(task: (context: StepContext) => unknown, { context, checkpoints }: StepRun): Promise<void> {
  const begun = new Deferred<SqlClient>();
  const finished = new Deferred<StepContribution>();
  let committing: Promise<void> | undefined;
  function commit(): Promise<void> {
    committing ??= checkpoints.commit((transaction) => {
      begun.resolve(transaction);
      return finished.promise;
    });
    return committing;
  }
  const db: SqlClient = {
    async query(...parameters) {
      commit().catch(begun.reject);
      return (await begun.promise).query(...parameters);
    },
  };
  try {
    finished.resolve({ exitStatus: exitStatusOf(await task({ ...context, db })) });
  } catch (error) {
    finished.reject(error);
    await committing?.catch(ignoreError('rolling back a failed task step'));
    throw error;
  }
  await commit();
}
