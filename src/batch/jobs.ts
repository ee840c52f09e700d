import type { SqlClient } from '../database/client.js';
import { TABLE_RULES } from '../database/schema-migrator.js';
import { JmsError, type CallOptions, type Destination, type MessageListenerContainer } from '../index.js';
import { isDestination } from '../message/destination.js';
import { sleep } from '../support/abort.js';
import { CALL_RULES, Deadline, withDeadline } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { closedError, invalidArgument, markHandled } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { loggerRule } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import { JobEventPublisher } from './job-event-publisher.js';
import type {
  FolderTriggerOptions,
  Jobs,
  JobsOptions,
  LaunchOptions,
  MessageTriggerOptions,
  PruneOptions,
  RestartOptions,
  ScheduleTriggerOptions,
  Trigger,
} from './api.js';
import type { Execution, ExecutionFilter, SkippedItem } from './records.js';
import { isJob, jobRule, type Job } from './job.js';
import { JobLauncher, type LaunchResult } from './job-launcher.js';
import { chunkSizesRule } from './launch-input.js';
import { addWorker } from './remote/worker.js';
import { findLaunch, requestStop } from './repository/executions.js';
import { prune } from './repository/pruning.js';
import { findExecution, findExecutions, isActive, skippedBy } from './repository/queries.js';
import { databaseRule, openRepository, type Repository } from './repository/repository.js';
import { requireJms } from './steps/run.js';
import { watchFolder } from './triggers/folder.js';
import { listenForLaunches } from './triggers/message.js';
import { startSchedule } from './triggers/schedule.js';
import type { TriggeredJob } from './triggers/triggered-job.js';

const POLL_INTERVAL = 200;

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

const PRUNE_RULES: Rules<PruneOptions> = { olderThan: is.integer(0), job: is.name, forget: is.boolean };

const idRule = is.rule('a string of digits', (value) => typeof value === 'string' && /^\d{1,18}$/.test(value));

/** Creates the service that launches jobs and keeps their records. Nothing is opened until it is used. */
export function createJobs(options: JobsOptions = {}): Jobs {
  checkOptions('createJobs()', options, RULES);
  return new JobService(options);
}

class JobService implements Jobs {
  readonly db: SqlClient = { query: async (text, values) => (await this.#repository()).database.query(text, values) };
  readonly #options: JobsOptions;
  readonly #jobsByName = new Map<string, Job>();
  readonly #events: JobEventPublisher;
  readonly #launcher: JobLauncher;
  /** The triggers and workers that `close()` has to stop. */
  readonly #stoppables: { stop(options?: CallOptions): Promise<void> }[] = [];
  /**
   * The status queries of `wait()`. Closing waits for them, so that callers can still read how their executions ended.
   */
  readonly #statusQueries = new InFlight();
  readonly #closing = new AbortController();
  #opening: Promise<Repository> | undefined;
  #closed: Promise<void> | undefined;

  constructor(options: JobsOptions) {
    this.#options = options;
    this.#events = new JobEventPublisher(options);
    this.#launcher = new JobLauncher(options, this.#events, () => this.#repository(), this.#closing.signal);
    for (const job of options.jobs ?? []) {
      if ((this.#jobsByName.get(job.name) ?? job) !== job)
        throw invalidArgument(`Two jobs have the name ${quote(job.name)}.`);
      this.#register(job);
    }
  }

  async launch(job: Job, parameters?: unknown, options: LaunchOptions = {}): Promise<string> {
    checkOptions('launch()', options, { chunkSizes: chunkSizesRule, newInstance: is.boolean });
    return idOf(await this.#launcher.launch(this.#register(job), parameters, options), job.name);
  }

  async restart(executionId: string, options: RestartOptions = {}): Promise<string> {
    checkOptions('restart()', options, { chunkSizes: chunkSizesRule });
    const { job: name, instance, input } = await this.#findLaunch(executionId);
    const job = this.#jobsByName.get(name);
    if (job === undefined)
      throw new JmsError('NOT_FOUND', `The job ${quote(name)} is not known here. Add it to 'jobs'.`);
    return idOf(await this.#launcher.launchStored(this.#register(job), input, { ...options, instance }), name);
  }

  async abandon(executionId: string): Promise<void> {
    const { job, instance } = await this.#findLaunch(executionId);
    const result = await this.#launcher.abandon(instance);
    if (result.outcome !== 'abandoned') throw refusalOf(result, job);
  }

  async prune(options: PruneOptions): Promise<number> {
    checkOptions('prune()', options, PRUNE_RULES);
    checkValue(
      "The option 'olderThan' of prune()",
      (options as PruneOptions | undefined)?.olderThan,
      PRUNE_RULES.olderThan,
    );
    return prune(await this.#repository(), options);
  }

  async recover(): Promise<string[]> {
    const repository = await this.#repository();
    const ids = [] as string[];
    for (const job of this.#jobsByName.values()) {
      const found = await findExecutions(repository, {
        job: job.name,
        status: 'interrupted',
        isLast: true,
        limit: 10_000,
      });
      for (const execution of found.reverse().filter(({ isAbandoned }) => !isAbandoned)) {
        const { instance, input } = await findLaunch(repository, execution.id);
        while (!this.#launcher.hasCapacity) await sleep(POLL_INTERVAL);
        const { outcome, id } = await this.#launcher.launchStored(this.#register(job), input, { instance });
        if (outcome === 'launched') ids.push(id as string);
      }
    }
    return ids;
  }

  async stop(executionId: string): Promise<void> {
    this.#launcher.stop(executionId);
    const { status } = await this.describeExecution(executionId);
    // An interrupted execution then counts as stopped, so `recover()` does not restart it.
    if (isActive(status) || status === 'interrupted') await requestStop(await this.#repository(), executionId);
  }

  async wait(executionId: string, options: CallOptions = {}): Promise<Execution> {
    checkOptions('wait()', options, CALL_RULES);
    const { timeout = Infinity, signal } = options;
    return withDeadline('Waiting for the execution', { timeout, signal }, async (deadline) => {
      for (;;) {
        const query = Promise.resolve(this.#launcher.endOf(executionId)).then(() =>
          this.describeExecution(executionId),
        );
        const execution = await deadline.race(this.#statusQueries.track(query));
        if (!isActive(execution.status)) return execution;
        await deadline.race(sleep(POLL_INTERVAL));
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
    return this.#stopOnClose(listenForLaunches(jms, destination, this.#triggeredJob(job), options));
  }

  launchOnFile<Input>(folder: string, job: Job<Input>, options: FolderTriggerOptions<Input> = {}): Trigger {
    return this.#stopOnClose(watchFolder(folder, this.#triggeredJob(job), options));
  }

  launchOnSchedule<Input>(pattern: string, job: Job<Input>, options: ScheduleTriggerOptions<Input> = {}): Trigger {
    return this.#stopOnClose(startSchedule(pattern, this.#triggeredJob(job), options));
  }

  work(job: Job, options: { readonly concurrency?: number } = {}): MessageListenerContainer {
    checkOptions('work()', options, { concurrency: is.integer(1, 1_000) });
    const jms = requireJms(this.#options.jms, 'A worker');
    const { concurrency = 1 } = options;
    const repository = () => this.#repository();
    return this.#stopOnClose(
      addWorker({
        job: this.#register(job),
        jms,
        concurrency,
        repository,
        closing: this.#closing.signal,
        log: this.#events,
      }),
    );
  }

  async close(options: CallOptions = {}): Promise<void> {
    checkOptions('close()', options, CALL_RULES);
    this.#closed ??= this.#close(new Deadline('Closing', options));
    await this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /**
   * A step that is still running at the deadline is abandoned. It can commit nothing once its instance is restarted.
   */
  async #close(deadline: Deadline): Promise<void> {
    const stopped = Promise.all(this.#stoppables.map((stoppable) => stoppable.stop(deadline.remaining)));
    this.#closing.abort(closedError('set of jobs'));
    await deadline.race(stopped).catch(ignoreError('stopping job triggers and workers'));
    await deadline.race(this.#launcher.idle()).catch(ignoreError('waiting for job executions to end'));
    await deadline.race(this.#statusQueries.idle()).catch(ignoreError('waiting for job status queries'));
    await deadline.race(this.#events.idle()).catch(ignoreError('waiting for job events to be sent'));
    const opening = this.#opening;
    this.#opening = Promise.reject(closedError('set of jobs'));
    markHandled(this.#opening);
    await deadline
      .race(Promise.resolve(opening?.then(({ close }) => close())))
      .catch(ignoreError('closing the job repository'));
    deadline.end();
  }

  #repository(): Promise<Repository> {
    this.#opening ??= openRepository(this.#options).catch((error: unknown) => {
      if (!this.#closing.signal.aborted) this.#opening = undefined;
      throw error;
    });
    return this.#opening;
  }

  #register(job: Job): Job {
    checkValue('The job', job, jobRule);
    this.#closing.signal.throwIfAborted();
    this.#jobsByName.set(job.name, job);
    return job;
  }

  async #findLaunch(executionId: string): ReturnType<typeof findLaunch> {
    checkValue('The id of an execution', executionId, idRule);
    return findLaunch(await this.#repository(), executionId);
  }

  #triggeredJob(job: Job): TriggeredJob {
    const { name } = this.#register(job);
    return {
      name,
      log: this.#events,
      launch: async (input, noRestartStatuses, signal) => {
        while (!this.#launcher.hasCapacity) if (!(await sleep(POLL_INTERVAL, signal))) throw signal?.reason;
        return this.#launcher.launch(job, input, { noRestartStatuses });
      },
      launchedAt: async (id) => (await this.describeExecution(id)).launchedAt,
    };
  }

  #stopOnClose<Stoppable extends Trigger>(stoppable: Stoppable): Stoppable {
    this.#stoppables.push(stoppable);
    return stoppable;
  }
}

function idOf(result: LaunchResult, job: string): string {
  if (result.outcome === 'launched') return result.id ?? '';
  throw refusalOf(result, job);
}

function refusalOf({ outcome, id = '' }: LaunchResult, job: string): JmsError {
  const subject = `The job ${quote(job)} with these parameters`;
  if (outcome === 'running') return new JmsError('IN_USE', `${subject} is running${id && `, as the execution ${id}`}.`);
  const advice = 'To run it again, launch it as a new instance, or change a parameter.';
  return outcome === 'abandoned'
    ? new JmsError('ILLEGAL_STATE', `${subject} was abandoned after the execution ${id}. ${advice}`)
    : new JmsError('ALREADY_COMPLETED', `${subject} was completed by the execution ${id}. ${advice}`);
}
