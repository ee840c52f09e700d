import { AsyncResource } from 'node:async_hooks';
import { JmsError } from '../index.js';
import { onAbort, sleep } from '../support/abort.js';
import { ignoreError } from '../support/debug.js';
import { reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { Semaphore } from '../support/semaphore.js';
import type { JobEventPublisher } from './job-event-publisher.js';
import type { JobsOptions, LaunchOptions } from './api.js';
import {
  JobRunner,
  JobInterruptedError,
  outcomeOf,
  type ExecutionOutcome,
  type ExecutionSettings,
} from './job-runner.js';
import { stepsIn } from './flow.js';
import type { Job } from './job.js';
import { checkStepNames, identityOf, storedParameters } from './launch-input.js';
import {
  STOP_POLL_INTERVAL,
  abandonInstance,
  addExecution,
  findStopRequests,
  findOrAddInstance,
  isFinal,
  lastExecution,
  setStatus,
  type ExecutionInput,
  type Instance,
  type LastExecution,
} from './repository/executions.js';
import { isActive } from './repository/queries.js';
import type { Repository } from './repository/repository.js';
import { fromStored } from './stored-json.js';

const MAX_QUEUED = 1_000;
/**
 * An instance is locked shortly before its execution is recorded, and unlocked shortly after the execution's end is. A
 * launch that finds the lock taken and no active execution therefore retries for a moment.
 */
const LOCK_WAIT = { tries: 50, interval: 20 };

/** A job outlives the call that launched it, so it must not join that call's transaction or trace. */
const detached = new AsyncResource('jmskit.batch');

/** `id` names the execution that is running, or else the instance's last execution. */
export interface LaunchResult {
  readonly outcome: 'launched' | 'running' | 'completed' | 'abandoned' | 'notRestarted';
  readonly id: string | undefined;
}

/** An instance whose last execution ended with one of these statuses is not restarted. */
export type NoRestartStatuses = readonly ('failed' | 'stopped')[];

interface LaunchRequest extends LaunchOptions {
  readonly noRestartStatuses?: NoRestartStatuses;
  /** The instance to restart. Default: the latest one that the parameters identify. */
  readonly instance?: Instance;
}

const resultOf = ({ id, status, isAbandoned }: LastExecution): LaunchResult => ({
  id,
  outcome: status === 'completed' ? status : isAbandoned ? 'abandoned' : 'notRestarted',
});

/** Records executions, and runs them in this process. */
export class JobLauncher {
  readonly #options: JobsOptions;
  readonly #events: JobEventPublisher;
  readonly #repository: () => Promise<Repository>;
  readonly #closing: AbortSignal;
  readonly #semaphore: Semaphore;
  readonly #work = new InFlight();
  readonly #active = new Map<string, { readonly controller: AbortController; readonly ended: Promise<void> }>();
  #stopPollTimer: NodeJS.Timeout | undefined;

  constructor(
    options: JobsOptions,
    events: JobEventPublisher,
    repository: () => Promise<Repository>,
    closing: AbortSignal,
  ) {
    this.#options = options;
    this.#events = events;
    this.#repository = repository;
    this.#closing = closing;
    this.#semaphore = new Semaphore(options.concurrency ?? 4);
  }

  get hasCapacity(): boolean {
    return this.#semaphore.queueLength < MAX_QUEUED;
  }

  async launch(job: Job, parameters: unknown, request: LaunchRequest): Promise<LaunchResult> {
    return this.launchStored(job, { parameters: await storedParameters(job, parameters), chunkSizes: '{}' }, request);
  }

  /** The request's `chunkSizes` replace those of `input`. */
  launchStored(job: Job, input: ExecutionInput, request: LaunchRequest): Promise<LaunchResult> {
    const chunkSizes = request.chunkSizes ? JSON.stringify(request.chunkSizes) : input.chunkSizes;
    return this.#work.track(detached.runInAsyncScope(() => this.#record(job, { ...input, chunkSizes }, request)));
  }

  /** The outcome is `abandoned`, unless the instance is running or has completed. */
  async abandon(instance: Instance): Promise<LaunchResult> {
    const repository = await this.#repository();
    const unlock = await this.#lock(repository, instance, new AbortController());
    if (typeof unlock !== 'function') return unlock;
    const last = await abandonInstance(repository, instance).finally(unlock);
    return { outcome: last?.status === 'completed' ? 'completed' : 'abandoned', id: last?.id };
  }

  /** Resolves when the execution has ended. Returns undefined unless the execution is active in this process. */
  endOf(id: string): Promise<void> | undefined {
    return this.#active.get(id)?.ended;
  }

  stop(id: string): void {
    this.#active.get(id)?.controller.abort(new JobInterruptedError('stopped', 'The execution was stopped.'));
  }

  idle(): Promise<void> {
    return this.#work.idle();
  }

  async #record(job: Job, input: ExecutionInput, request: LaunchRequest): Promise<LaunchResult> {
    const parameters = fromStored(input.parameters);
    const flow = job.steps(parameters);
    checkStepNames(request.chunkSizes ?? {}, [...stepsIn(flow).keys()]);
    const repository = await this.#repository();
    const controller = new AbortController();
    if (!this.hasCapacity)
      throw new JmsError(
        'LIMIT_EXCEEDED',
        `${MAX_QUEUED} executions are queued. Wait for some, or raise 'concurrency'.`,
      );
    const instance = request.instance ?? (await instanceFor(repository, job, input, request));
    const unlock = await this.#lock(repository, instance, controller);
    if (typeof unlock !== 'function') return unlock;
    const added = await addExecution(repository, instance, input, request.noRestartStatuses ?? []).catch(
      (error: unknown) => unlock().then(() => Promise.reject(error)),
    );
    if (added.status !== 'queued') {
      await unlock();
      return resultOf(added);
    }

    const { id } = added;
    const stopListening = onAbort(this.#closing, () =>
      controller.abort(new JobInterruptedError('interrupted', 'Its process was shutting down.')),
    );
    const settings: ExecutionSettings = {
      id,
      job,
      instance,
      parameters,
      chunkSizes: input.chunkSizes,
      flow,
      repository,
      jms: this.#options.jms,
      signal: controller.signal,
      log: this.#events,
      publish: (event, cause) => this.#events.publish({ ...event, job: job.name, executionId: id }, cause),
    };
    this.#active.set(id, { controller, ended: this.#work.track(this.#run(settings, unlock).finally(stopListening)) });
    this.#pollForStops(repository);
    return { outcome: 'launched', id };
  }

  /**
   * Locks an instance. Resolves with a function that unlocks it, or with the result that explains why it cannot run.
   */
  async #lock(
    repository: Repository,
    instance: Instance,
    controller: AbortController,
  ): Promise<LaunchResult | (() => Promise<void>)> {
    const onLost = (error: unknown) =>
      controller.abort(new JobInterruptedError('interrupted', `It lost the database: ${reasonOf(error)}`));
    for (let tries = 1; ; tries++) {
      const unlock = await repository.locks.acquire(instance.id, onLost);
      if (unlock) return unlock;
      const last = await lastExecution(repository, instance);
      if (last && isFinal(last)) return resultOf(last);
      if (isActive(last?.status) || tries === LOCK_WAIT.tries) return { outcome: 'running', id: last?.id };
      await sleep(LOCK_WAIT.interval);
    }
  }

  /** Runs an execution once the concurrency limit allows, and records how it ended. Never rejects. */
  async #run(settings: ExecutionSettings, unlock: () => Promise<void>): Promise<void> {
    const { id, repository, signal, publish } = settings;
    const { cause, ...outcome } = await this.#semaphore
      .run(() => new JobRunner(settings).run(), signal)
      .then(
        (): ExecutionOutcome => ({ status: 'completed' }),
        (error: unknown) => outcomeOf(error, signal),
      );
    const recorded = await setStatus(repository, id, outcome.status, outcome.failure).then(
      () => outcome,
      (error: unknown): ExecutionOutcome => {
        const failure = `Its end could not be recorded: ${reasonOf(error)}`;
        this.#events.error(`The execution ${id} counts as interrupted. ${failure}`);
        return { status: 'interrupted', failure };
      },
    );
    // The instance is unlocked before the event is published, so that a listener for the event can restart it.
    await unlock();
    this.#active.delete(id);
    if (this.#active.size === 0) this.#cancelStopPoll();
    publish({ event: 'jobEnded', ...recorded }, cause);
  }

  #cancelStopPoll(): void {
    clearTimeout(this.#stopPollTimer);
    this.#stopPollTimer = undefined;
  }

  /** Polls the database for stop requests, which any process may have made, while executions are active here. */
  #pollForStops(repository: Repository): void {
    const poll = async () => {
      const ids = await findStopRequests(repository, [...this.#active.keys()]).catch(
        ignoreError('polling for requests to stop a job'),
      );
      for (const id of ids ?? []) this.stop(id);
      this.#cancelStopPoll();
      if (this.#active.size > 0 && !this.#closing.aborted) this.#pollForStops(repository);
    };
    this.#stopPollTimer ??= setTimeout(() => void poll(), STOP_POLL_INTERVAL);
  }
}

/** A new instance follows only one that is final, so that unfinished work is resumed and never done twice. */
async function instanceFor(
  repository: Repository,
  job: Job,
  { parameters }: ExecutionInput,
  { newInstance }: LaunchOptions,
): Promise<Instance> {
  const identity = identityOf(job, parameters);
  const latest = await findOrAddInstance(repository, job.name, identity);
  if (!newInstance || !isFinal(await lastExecution(repository, latest))) return latest;
  return findOrAddInstance(repository, job.name, identity, latest.run);
}
