import { defaultConverter, queue, textMessage, type Jms, type MessageListenerContainer } from '../../index.js';
import { onAbort, sleep } from '../../support/abort.js';
import { ignoreError, logIgnored } from '../../support/debug.js';
import { notFound } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { OptimisticLockError, StepError, failureText } from '../failure.js';
import { stepsIn } from '../flow.js';
import type { Job } from '../job.js';
import type { JobLog } from '../job-event-publisher.js';
import { STOP_POLL_INTERVAL } from '../repository/executions.js';
import { CheckpointStore } from '../repository/checkpoint-store.js';
import { resultsOf, stepsOf } from '../repository/queries.js';
import type { Repository } from '../repository/repository.js';
import {
  claimWorkItem,
  failWorkItem,
  isStepRunning,
  type ClaimedWorkItem,
  type WorkItemRepository,
} from '../repository/work-items.js';
import { chunkSizeOf } from '../launch-input.js';
import { fromStored } from '../stored-json.js';
import { REPLY_DEADLINE_PROPERTY } from './work-requester.js';

const MAX_STARTS = 10;
const WORK_ITEM_ID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/;

interface WorkItemSettings {
  readonly job: Job;
  readonly jms: Jms | undefined;
  readonly repository: () => Promise<Repository>;
  readonly log: JobLog;
}

export interface WorkerSettings extends WorkItemSettings {
  readonly jms: Jms;
  readonly concurrency: number;
  readonly closing: AbortSignal;
}

/**
 * Adds a listener that runs work items. A request stays unacknowledged until its work item is complete, so that the
 * broker redelivers it to another worker if this one dies.
 */
export function addWorker(settings: WorkerSettings): MessageListenerContainer {
  const { job, jms, concurrency, closing } = settings;
  return jms.listen(
    queue(job.workQueue.name, { converter: defaultConverter }),
    async (_, { message, signal }) => {
      const id = message.body.value;
      if (typeof id !== 'string' || !WORK_ITEM_ID.test(id)) notFound(`share of a job in this message`);
      const controller = new AbortController();
      const stops = [signal, closing].map((each) => onAbort(each, () => controller.abort(each.reason)));
      await runWorkItem(id, settings, controller).finally(() => stops.forEach((stop) => stop()));
      return Date.now() < Number(message.properties[REPLY_DEADLINE_PROPERTY]) ? textMessage(id) : undefined;
    },
    // The prefetch equals the concurrency, because a prefetched request would be withheld from an idle worker.
    {
      concurrency,
      prefetch: concurrency,
      acknowledge: 'auto',
      transacted: false,
      timeout: Infinity,
      retry: { maxAttempts: 5, mode: 'inPlace' },
    },
  );
}

/** Runs a work item in the manager's own process, and resolves when it is complete. */
export async function completeLocally(
  id: string,
  settings: WorkItemSettings,
  workItems: WorkItemRepository,
  signal: AbortSignal,
): Promise<void> {
  const controller = new AbortController();
  const stopListening = onAbort(signal, () => controller.abort(signal.reason));
  await runWorkItem(id, settings, controller).finally(stopListening);
  const left = await workItems.findProgress(id);
  if (left !== undefined) throw new StepError(left.failure ?? 'Another execution has taken a partition over.');
}

async function runWorkItem(
  id: string,
  { job, jms, log, ...settings }: WorkItemSettings,
  controller: AbortController,
): Promise<void> {
  const repository = await settings.repository();
  const { signal } = controller;
  const done = new AbortController();
  const claim = await claimWorkItem(repository, job.name, id);
  if (claim === undefined) return;
  const { executionId } = claim;
  const checkpoints = new CheckpointStore(repository, claim);
  const parameters = fromStored(claim.parameters);
  const steps = resultsOf((await stepsOf(repository, [executionId])).get(executionId) ?? []);
  void abortWhenStepEnds(repository, claim, controller, done.signal);
  try {
    if (claim.starts > MAX_STARTS)
      throw new StepError(`A share was begun ${MAX_STARTS} times without a commit. It may be killing its workers.`);
    const step = stepsIn(job.steps(parameters)).get(claim.step)?.stepFor?.(fromStored(claim.input));
    await (step ?? notFound(`remote step ${quote(claim.step)} in a worker's version of the job`)).run({
      checkpoints,
      chunkSize: chunkSizeOf(claim.chunkSizes, claim.step),
      context: {
        executionId,
        workId: id,
        parameters,
        state: checkpoints.state,
        steps,
        db: repository.database,
        jms,
        signal,
      },
      createManager: () => notFound('step manager in a worker'),
    });
  } catch (error) {
    if ((signal.aborted ? signal.reason : error) instanceof OptimisticLockError) {
      logIgnored('running a work item that is no longer needed', error);
      return;
    }
    if (signal.aborted) throw error;
    // The manager gets only the failure's text, so the stack has to be logged here.
    const failure = failureText(error);
    const subject = `the step ${quote(claim.step)} in execution ${executionId} of the job ${quote(job.name)}`;
    log.error(`A worker failed on ${subject}. ${failure}`, error);
    await failWorkItem(repository, claim, checkpoints.version, failure);
  } finally {
    done.abort();
  }
}

async function abortWhenStepEnds(
  repository: Repository,
  claim: ClaimedWorkItem,
  controller: AbortController,
  done: AbortSignal,
): Promise<void> {
  while (await sleep(STOP_POLL_INTERVAL, done, controller.signal)) {
    const isRunning = await isStepRunning(repository, claim).catch(
      ignoreError('checking whether a remote step still runs'),
    );
    if (isRunning === false && !done.aborted) controller.abort(new OptimisticLockError('Its step has ended.'));
  }
}
