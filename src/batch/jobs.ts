import type { SqlClient } from '../database/client.js';
import { TABLE_RULES } from '../database/format.js';
import { JmsError, type CallOptions, type Destination, type MessageListenerContainer } from '../index.js';
import { isDestination } from '../message/destination.js';
import { sleep } from '../support/abort.js';
import { CALL_RULES, Deadline, withDeadline } from '../support/deadline.js';
import { closedError, ignore, invalidArgument } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { loggerRule } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import { Announcer } from './announcer.js';
import type {
  FolderTriggerOptions,
  Jobs,
  JobsOptions,
  MessageTriggerOptions,
  ScheduleTriggerOptions,
  Trigger,
} from './api.js';
import type { Execution, ExecutionFilter, SkippedItem } from './records.js';
import { isJob, jobRule, type Job } from './job.js';
import { Launcher, type Launch } from './launcher.js';
import { addWorker } from './remote/worker.js';
import { askToStop } from './repository/executions.js';
import { findExecution, findExecutions, isActive, skippedBy } from './repository/queries.js';
import { databaseRule, openRepository, type Repository } from './repository/repository.js';
import { requireJms } from './steps/run.js';
import { toStored } from './stored-json.js';
import { watchFolder } from './triggers/folder.js';
import { listenForLaunches } from './triggers/message.js';
import { keepSchedule } from './triggers/schedule.js';
import type { Target } from './triggers/target.js';

const WAIT_INTERVAL = 200;

const RULES: Rules<JobsOptions> = {
  ...TABLE_RULES,
  database: databaseRule,
  dataFolder: is.name,
  jobs: is.rule('an array of jobs', (value) => Array.isArray(value) && value.every(isJob)),
  jms: is.objectWith('listen'),
  events: is.rule('the result of topic() or queue(), or false', (value) => value === false || isDestination(value)),
  concurrency: is.integer(1, 1_000),
  logger: loggerRule,
};

const FILTER_RULES: Rules<ExecutionFilter> = {
  job: is.name,
  status: is.oneOf('queued', 'running', 'completed', 'failed', 'stopped', 'interrupted'),
  limit: is.integer(1, 10_000),
};

const idRule = is.rule('a string of digits', (value) => typeof value === 'string' && /^\d{1,18}$/.test(value));

/** Creates what launches jobs and keeps their records. Nothing is opened until it is used. */
export function createJobs(options: JobsOptions = {}): Jobs {
  checkOptions('createJobs()', options, RULES);
  return new JobService(options);
}

class JobService implements Jobs {
  readonly db: SqlClient = { query: async (text, values) => (await this.#repository()).database.query(text, values) };
  readonly #options: JobsOptions;
  readonly #known = new Map<string, Job>();
  readonly #announcer: Announcer;
  readonly #launcher: Launcher;
  readonly #sources: { stop(options?: CallOptions): Promise<void> }[] = [];
  /** Those who wait for an execution get to read how it ended, before the database is closed. */
  readonly #looks = new InFlight();
  readonly #closing = new AbortController();
  #opening: Promise<Repository> | undefined;
  #closed: Promise<void> | undefined;

  constructor(options: JobsOptions) {
    this.#options = options;
    this.#announcer = new Announcer(options);
    this.#launcher = new Launcher(options, this.#announcer, () => this.#repository(), this.#closing.signal);
    for (const job of options.jobs ?? []) {
      if ((this.#known.get(job.name) ?? job) !== job)
        throw invalidArgument(`Two jobs have the name ${quote(job.name)}.`);
      this.#learn(job);
    }
  }

  async launch(job: Job, parameters?: unknown): Promise<string> {
    return idOf(await this.#launcher.launch(this.#learn(job), parameters), job);
  }

  async restart(executionId: string): Promise<string> {
    const { job: name, parameters } = await this.describeExecution(executionId);
    const job = this.#known.get(name);
    if (job === undefined)
      throw new JmsError('NOT_FOUND', `The job ${quote(name)} is not known here. Add it to 'jobs'.`);
    return idOf(await this.#relaunch(job, parameters), job);
  }

  async recover(): Promise<string[]> {
    const repository = await this.#repository();
    const ids = [] as string[];
    for (const job of this.#known.values()) {
      const found = await findExecutions(repository, {
        job: job.name,
        status: 'interrupted',
        isLast: true,
        limit: 10_000,
      });
      for (const { parameters } of found.reverse()) {
        while (!this.#launcher.hasRoom) await sleep(WAIT_INTERVAL);
        const { outcome, id } = await this.#relaunch(job, parameters);
        if (outcome === 'launched') ids.push(id as string);
      }
    }
    return ids;
  }

  async stop(executionId: string): Promise<void> {
    this.#launcher.stop(executionId);
    const { status } = await this.describeExecution(executionId);
    // One that is interrupted then counts as stopped, which `recover()` leaves alone.
    if (isActive(status) || status === 'interrupted') await askToStop(await this.#repository(), executionId);
  }

  async wait(executionId: string, options: CallOptions = {}): Promise<Execution> {
    checkOptions('wait()', options, CALL_RULES);
    const { timeout = Infinity, signal } = options;
    return withDeadline('Waiting for the execution', { timeout, signal }, async (deadline) => {
      for (; ; await deadline.race(sleep(WAIT_INTERVAL))) {
        const looking = Promise.resolve(this.#launcher.endOf(executionId)).then(() =>
          this.describeExecution(executionId),
        );
        const execution = await deadline.race(this.#looks.track(looking));
        if (!isActive(execution.status)) return execution;
      }
    });
  }

  async describeExecution(executionId: string): Promise<Execution> {
    checkValue('The id of an execution', executionId, idRule);
    return findExecution(await this.#repository(), executionId);
  }

  async listExecutions(filter: ExecutionFilter = {}): Promise<Execution[]> {
    checkOptions('listExecutions()', filter, FILTER_RULES);
    return findExecutions(await this.#repository(), filter);
  }

  async *listSkipped(executionId: string): AsyncGenerator<SkippedItem> {
    checkValue('The id of an execution', executionId, idRule);
    yield* skippedBy(await this.#repository(), executionId);
  }

  launchOnMessage<Input, Payload>(
    destination: Destination<unknown, Payload> | string,
    job: Job<Input>,
    options: MessageTriggerOptions<Payload, Input> = {},
  ): MessageListenerContainer {
    const jms = requireJms(this.#options.jms, 'Launching by message');
    return this.#keep(listenForLaunches(jms, destination, this.#targetFor(job), options));
  }

  launchOnFile<Input>(folder: string, job: Job<Input>, options: FolderTriggerOptions<Input> = {}): Trigger {
    return this.#keep(watchFolder(folder, this.#targetFor(job), options));
  }

  launchOnSchedule<Input>(pattern: string, job: Job<Input>, options: ScheduleTriggerOptions<Input> = {}): Trigger {
    return this.#keep(keepSchedule(pattern, this.#targetFor(job), options));
  }

  work(job: Job, options: { readonly concurrency?: number } = {}): MessageListenerContainer {
    checkOptions('work()', options, { concurrency: is.integer(1, 1_000) });
    const jms = requireJms(this.#options.jms, 'A worker');
    const { concurrency = 1 } = options;
    const repository = () => this.#repository();
    return this.#keep(
      addWorker({ job: this.#learn(job), jms, concurrency, repository, closing: this.#closing.signal }),
    );
  }

  async close(options: CallOptions = {}): Promise<void> {
    checkOptions('close()', options, CALL_RULES);
    await (this.#closed ??= this.#close(new Deadline('Closing', options)));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** A step that outlasts the deadline is left behind, and can commit nothing once its instance is restarted. */
  async #close(deadline: Deadline): Promise<void> {
    const stopped = Promise.all(this.#sources.map((source) => source.stop(deadline.remaining)));
    this.#closing.abort(closedError('set of jobs'));
    for (const idle of [
      () => stopped,
      () => this.#launcher.idle(),
      () => this.#looks.idle(),
      () => this.#announcer.idle(),
    ])
      await deadline.race<unknown>(idle()).catch(ignore);
    const opening = this.#opening;
    this.#opening = Promise.reject(closedError('set of jobs'));
    this.#opening.catch(ignore);
    await deadline.race(Promise.resolve(opening?.then(({ close }) => close()))).catch(ignore);
    deadline.end();
  }

  #repository(): Promise<Repository> {
    return (this.#opening ??= openRepository(this.#options).catch((error: unknown) => {
      if (!this.#closing.signal.aborted) this.#opening = undefined;
      throw error;
    }));
  }

  #learn(job: Job): Job {
    checkValue('The job', job, jobRule);
    this.#closing.signal.throwIfAborted();
    this.#known.set(job.name, job);
    return job;
  }

  #relaunch(job: Job, parameters: unknown): Promise<Launch> {
    return this.#launcher.launchStored(this.#learn(job), toStored(parameters, 'The parameters'));
  }

  #targetFor(job: Job): Target {
    const { name } = this.#learn(job);
    return {
      name,
      log: this.#announcer,
      launch: async (input, spared, signal) => {
        while (!this.#launcher.hasRoom) if (!(await sleep(WAIT_INTERVAL, signal))) throw signal?.reason;
        return this.#launcher.launch(job, input, spared);
      },
      launchedAt: async (id) => (await this.describeExecution(id)).launchedAt,
    };
  }

  #keep<Source extends Trigger>(source: Source): Source {
    this.#sources.push(source);
    return source;
  }
}

function idOf({ outcome, id = '' }: Launch, { name }: Job): string {
  if (outcome === 'launched') return id;
  const subject = `The job ${quote(name)} with these parameters`;
  if (outcome === 'running') throw new JmsError('IN_USE', `${subject} is running${id && `, as the execution ${id}`}.`);
  throw new JmsError(
    'ALREADY_COMPLETED',
    `${subject} was completed by the execution ${id}. To run it again, change a parameter.`,
  );
}
