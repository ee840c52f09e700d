import { JmsError, type Jms } from '../../index.js';
import { checkValue, is } from '../../support/options.js';
import { StepError } from '../failure.js';
import type { RemoteStepManager } from '../remote/remote-step-manager.js';
import type { CheckpointStore } from '../repository/checkpoint-store.js';
import type { RemoteOptions, StepContext } from './api.js';

/** What a step needs in order to run. */
export interface StepRun {
  readonly context: StepContext;
  readonly checkpoints: CheckpointStore;
  /** The size of a chunk, if the launch overrides the step's own. */
  readonly chunkSize: number | undefined;
  /** With `isRemote` false, the manager runs the work items in this process. */
  readonly createManager: (options: RemoteOptions, isRemote: boolean) => RemoteStepManager;
}

export const MAX_CHUNK_SIZE = 100_000;
export const chunkSizeRule = is.integer(1, MAX_CHUNK_SIZE);

const COMPLETED = 'completed';
export const FAILED = 'failed';

export const stepNameRule = is.rule(
  'a name of up to 200 characters',
  (value) => is.name.test(value) && (value as string).length <= 200,
);

/**
 * Derives the exit status from what a task or hook returned. Any value but a string, such as the result of a task's
 * last query, means `completed`.
 */
export function exitStatusOf(result: unknown): string {
  if (typeof result !== 'string') return COMPLETED;
  checkValue('An exit status', result, stepNameRule);
  if (result === FAILED) throw new StepError("It gave the exit status 'failed'.");
  return result;
}

export function requireJms(jms: Jms | undefined, feature: string): Jms {
  if (jms) return jms;
  throw new JmsError('ILLEGAL_STATE', `${feature} needs a broker. Give createJobs() the option 'jms'.`);
}
