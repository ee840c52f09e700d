import { AsyncResource } from 'node:async_hooks';
import { validate } from '../conversion/schema.js';
import { JmsError } from '../index.js';
import { onAbort, sleep } from '../support/abort.js';
import { ignore, invalidArgument, reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { quote } from '../support/text.js';
import type { Announcer } from './announcer.js';
import type { JobsOptions } from './api.js';
import { ExecutionRun, Halt, endingFor, type Ending, type ExecutionSettings } from './execution.js';
import { stepsIn } from './flow.js';
import type { Job } from './job.js';
import {
  STOP_INTERVAL,
  addExecution,
  askedToStop,
  findOrAddInstance,
  lastExecution,
  setStatus,
  type Instance,
} from './repository/executions.js';
import { isActive } from './repository/queries.js';
import type { Repository } from './repository/repository.js';
import { Slots } from './slots.js';
import { fromStored, toStored } from './stored-json.js';

const MAX_QUEUED = 1_000;
const MAX_PARAMETERS_LENGTH = 1024 * 1024;
/** A lock outlasts its execution's last record by a moment, and comes a moment before the first. */
const LOCK_WAIT = { tries: 50, interval: 20 };

/** A job outlasts the call that launched it, so it must not join that call's transaction or trace. */
const detached = new AsyncResource('jmskit.batch');

/** `id` is that of the execution that runs, or else of the instance's last. */
export interface Launch {
  readonly outcome: 'launched' | 'running' | 'completed' | 'spared';
  readonly id: string | undefined;
}

/** An instance whose last execution ended in one of these ways is not restarted. */
export type Spared = readonly ('failed' | 'stopped')[];

/** Records executions, and runs them in this process. */
export class Launcher {
  readonly #options: JobsOptions;
  readonly #announcer: Announcer;
  readonly #repository: () => Promise<Repository>;
  readonly #closing: AbortSignal;
  readonly #slots: Slots;
  readonly #work = new InFlight();
  readonly #active = new Map<string, { readonly halt: AbortController; readonly ended: Promise<void> }>();
  #watching: NodeJS.Timeout | undefined;

  constructor(options: JobsOptions, announcer: Announcer, repository: () => Promise<Repository>, closing: AbortSignal) {
    this.#options = options;
    this.#announcer = announcer;
    this.#repository = repository;
    this.#closing = closing;
    this.#slots = new Slots(options.concurrency ?? 4);
  }

  get hasRoom(): boolean {
    return this.#slots.waiting < MAX_QUEUED;
  }

  async launch(job: Job, input: unknown = {}, spared?: Spared): Promise<Launch> {
    const subject = () => `What the job ${quote(job.name)} was launched with`;
    const stored = toStored(job.schema ? await validate(job.schema, input, subject) : input, subject());
    if (stored.length > MAX_PARAMETERS_LENGTH) throw invalidArgument(`${subject()} is longer than 1 MiB as JSON.`);
    return this.launchStored(job, stored, spared);
  }

  launchStored(job: Job, stored: string, spared: Spared = []): Promise<Launch> {
    return this.#work.track(detached.runInAsyncScope(() => this.#record(job, stored, spared)));
  }

  /** Undefined unless it is running here. */
  endOf(id: string): Promise<void> | undefined {
    return this.#active.get(id)?.ended;
  }

  stop(id: string): void {
    this.#active.get(id)?.halt.abort(new Halt('stopped', 'The execution was stopped.'));
  }

  idle(): Promise<void> {
    return this.#work.idle();
  }

  async #record(job: Job, stored: string, spared: Spared): Promise<Launch> {
    const parameters = fromStored(stored);
    const flow = job.steps(parameters);
    stepsIn(flow);
    const repository = await this.#repository();
    const halt = new AbortController();
    if (!this.hasRoom)
      throw new JmsError(
        'LIMIT_EXCEEDED',
        `${MAX_QUEUED} executions are queued. Wait for some, or raise 'concurrency'.`,
      );
    const instance = await findOrAddInstance(repository, job.name, stored);
    const unlock = await this.#lock(repository, instance, halt);
    if (typeof unlock !== 'function') return unlock;
    const { id, status } = await addExecution(repository, instance, spared).catch((error: unknown) =>
      unlock().then(() => Promise.reject(error)),
    );
    if (status !== 'queued') return unlock().then(() => ({ outcome: status === 'completed' ? status : 'spared', id }));

    const stopListening = onAbort(this.#closing, () =>
      halt.abort(new Halt('interrupted', 'Its process was shutting down.')),
    );
    const settings: ExecutionSettings = {
      ...{ id, job, instance, parameters, flow, repository },
      ...{ jms: this.#options.jms, signal: halt.signal, warn: this.#announcer.warn },
      announce: (event) => this.#announcer.announce({ ...event, job: job.name, executionId: id }),
    };
    this.#active.set(id, { halt, ended: this.#work.track(this.#run(settings, unlock).finally(stopListening)) });
    this.#watchForStops(repository);
    return { outcome: 'launched', id };
  }

  /** Resolves with the way to unlock it, or with what is in the way. */
  async #lock(
    repository: Repository,
    instance: Instance,
    halt: AbortController,
  ): Promise<Launch | (() => Promise<void>)> {
    const onLost = (error: unknown) => halt.abort(new Halt('interrupted', `It lost the database: ${reasonOf(error)}`));
    for (let tries = 1; ; tries++) {
      const unlock = await repository.locks.acquire(instance.id, onLost);
      if (unlock) return unlock;
      const last = await lastExecution(repository, instance);
      if (last?.status === 'completed') return { outcome: 'completed', id: last.id };
      if (isActive(last?.status) || tries === LOCK_WAIT.tries) return { outcome: 'running', id: last?.id };
      await sleep(LOCK_WAIT.interval);
    }
  }

  /** Never rejects. */
  async #run(settings: ExecutionSettings, unlock: () => Promise<void>): Promise<void> {
    const { id, repository, signal, announce } = settings;
    const ending = await this.#slots
      .run(signal, () => new ExecutionRun(settings).run())
      .then(
        (): Ending => ({ status: 'completed' }),
        (error: unknown) => endingFor(error, signal),
      );
    const recorded = await setStatus(repository, id, ending.status, ending.failure).then(
      () => ending,
      (error: unknown): Ending => {
        const failure = `Its end could not be recorded: ${reasonOf(error)}`;
        this.#announcer.error(`The execution ${id} counts as interrupted. ${failure}`);
        return { status: 'interrupted', failure };
      },
    );
    // First, so that a listener for the event can restart it.
    await unlock();
    this.#active.delete(id);
    if (this.#active.size === 0) this.#stopWatching();
    announce({ event: 'jobEnded', ...recorded });
  }

  #stopWatching(): void {
    clearTimeout(this.#watching);
    this.#watching = undefined;
  }

  #watchForStops(repository: Repository): void {
    const look = async () => {
      for (const id of (await askedToStop(repository, [...this.#active.keys()]).catch(ignore)) ?? []) this.stop(id);
      this.#stopWatching();
      if (this.#active.size > 0 && !this.#closing.aborted) this.#watchForStops(repository);
    };
    this.#watching ??= setTimeout(() => void look(), STOP_INTERVAL);
  }
}
