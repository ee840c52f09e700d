import { JmsError, type Jms } from '../index.js';
import { setOwn } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { ExecutionStatus, JobEvent } from './records.js';
import { failureText } from './failure.js';
import { StepFailedError, runFlow, type Flow } from './flow.js';
import type { Job } from './job.js';
import type { JobLog } from './job-event-publisher.js';
import { chunkSizeOf } from './launch-input.js';
import { RemoteStepManager } from './remote/remote-step-manager.js';
import { WorkRequester } from './remote/work-requester.js';
import { completeLocally } from './remote/worker.js';
import { endIncompleteStep, setStatus, startStep, type Instance, type StepRecord } from './repository/executions.js';
import { CheckpointStore, NO_CHECKPOINT, NO_COUNTS } from './repository/checkpoint-store.js';
import { resultsOf, stepsOf } from './repository/queries.js';
import type { Repository } from './repository/repository.js';
import { WorkItemRepository } from './repository/work-items.js';
import type { RemoteOptions, StepResult } from './steps/api.js';
import type { Step } from './steps/step.js';
import { requireJms, type StepRun } from './steps/run.js';

/** The abort reason of an execution's signal. It carries the status that the execution ends with. */
export class JobInterruptedError extends JmsError {
  readonly status: 'stopped' | 'interrupted';

  constructor(status: JobInterruptedError['status'], message: string) {
    super('ABORTED', message);
    this.status = status;
  }
}

/** How an execution or a step ended. */
export interface ExecutionOutcome {
  readonly status: ExecutionStatus;
  readonly failure?: string;
  /** The error that `failure` describes, if the status is `failed`. */
  readonly cause?: unknown;
}

export interface ExecutionSettings {
  readonly id: string;
  readonly job: Job;
  readonly instance: Instance;
  readonly parameters: unknown;
  /** The launch's sizes of chunks, as they are stored. */
  readonly chunkSizes: string;
  readonly flow: Flow;
  readonly repository: Repository;
  readonly jms: Jms | undefined;
  readonly signal: AbortSignal;
  readonly publish: (event: Omit<JobEvent, 'job' | 'executionId'>, cause?: unknown) => void;
  readonly log: JobLog;
}

/** An error that follows an abort counts as the stop or the interruption, and not as a failure. */
export function outcomeOf(error: unknown, { aborted, reason }: AbortSignal): ExecutionOutcome {
  if (!aborted) return { status: 'failed', failure: failureText(error), cause: error };
  const { status, message } = reason as JobInterruptedError;
  return status === 'stopped' ? { status } : { status, failure: message };
}

/** Runs one execution of a job. Steps that an earlier execution of the instance completed are not run again. */
export class JobRunner {
  readonly #settings: ExecutionSettings;
  /** The exit status of each started step, by name. A step that appears in several routes runs only once. */
  readonly #started = new Map<string, Promise<string>>();
  #earlierSteps: readonly StepRecord[] = [];
  #results: Record<string, StepResult> = {};

  constructor(settings: ExecutionSettings) {
    this.#settings = settings;
  }

  async run(): Promise<void> {
    const { id, repository, flow, publish } = this.#settings;
    await setStatus(repository, id, 'running');
    publish({ event: 'jobStarted', status: 'running' });
    this.#earlierSteps = await this.#records();
    this.#results = resultsOf(this.#earlierSteps.filter(({ status }) => status === 'completed'));
    await runFlow(flow, (step) => {
      const started = this.#started.get(step.name) ?? this.#runStep(step);
      this.#started.set(step.name, started);
      return started;
    });
  }

  async #runStep(step: Step): Promise<string> {
    const { id, repository, signal, publish } = this.#settings;
    const { name } = step;
    const key = { executionId: id, step: name };
    const earlier = this.#earlierSteps.find((each) => each.name === name);
    if (earlier?.status === 'completed') return earlier.exitStatus as string;
    signal.throwIfAborted();
    await startStep(repository, key, earlier);
    publish({ event: 'stepStarted', step: name, status: 'running' });
    const { checkpoint = NO_CHECKPOINT, counts: before = NO_COUNTS } = earlier ?? {};
    let cause: unknown;
    try {
      await step.run(
        this.#createStepRun(name, new CheckpointStore(repository, { ...key, checkpoint, counts: before, version: 0 })),
      );
    } catch (error) {
      cause = error;
      const { status, failure } = outcomeOf(error, signal);
      await endIncompleteStep(repository, key, status, failure);
    }

    const { status, exitStatus, counts, state, failure } = (await this.#records()).find(
      (each) => each.name === name,
    ) as StepRecord;
    publish({ event: 'stepEnded', step: name, status, exitStatus, counts, failure });
    if (exitStatus === undefined) throw signal.reason;
    setOwn(this.#results, name, { exitStatus, counts, state });
    if (status === 'failed') throw new StepFailedError(`The step ${quote(name)} failed. ${failure ?? ''}`, { cause });
    return exitStatus;
  }

  #createStepRun(name: string, checkpoints: CheckpointStore): StepRun {
    const { id: executionId, instance, parameters, chunkSizes, repository, jms, signal } = this.#settings;
    const workId = `${instance.uid}:${name}`;
    const steps = this.#results;
    const db = repository.database;
    return {
      checkpoints,
      context: { executionId, workId, parameters, state: checkpoints.state, steps, db, jms, signal },
      chunkSize: chunkSizeOf(chunkSizes, name),
      createManager: (options, isRemote) => this.#createManager(name, options, isRemote),
    };
  }

  #createManager(step: string, { maxInFlight, resendAfter }: RemoteOptions, isRemote: boolean): RemoteStepManager {
    const { job, instance, repository, jms, signal, log } = this.#settings;
    const workItems = new WorkItemRepository(repository, instance, step);
    const requester = isRemote
      ? new WorkRequester({
          workItems,
          resendAfter,
          log,
          queue: job.workQueue,
          jms: requireJms(jms, 'A remote step'),
        })
      : undefined;
    const local = { job, jms, log, repository: () => Promise.resolve(repository) };
    const complete = (id: string, ended: AbortSignal) =>
      requester ? requester.complete(id, ended) : completeLocally(id, local, workItems, ended);
    return new RemoteStepManager({ workItems, maxInFlight, signal, complete });
  }

  async #records(): Promise<StepRecord[]> {
    const { id, repository } = this.#settings;
    return (await stepsOf(repository, [id])).get(id) ?? [];
  }
}
