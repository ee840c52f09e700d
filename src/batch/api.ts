/// <reference lib="esnext.disposable" preserve="true" />
import type { SqlClient } from '../database/client.js';
import type {
  CallOptions,
  Destination,
  Jms,
  ListenerOptions,
  Logger,
  MessageListenerContainer,
  ReceivedMessage,
} from '../index.js';
import type { Job } from './job.js';
import type { Execution, ExecutionFilter, SkippedItem } from './records.js';
import type { RepositoryOptions } from './repository/options.js';

/** The options of `createJobs()`. */
export interface JobsOptions extends RepositoryOptions {
  /** The jobs that `restart` and `recover` can run, in addition to the jobs that were passed to other calls. */
  readonly jobs?: readonly Job[];
  /** The client for events, launching by message, remote steps, and reading and writing messages. */
  readonly jms?: Jms;
  /** Where events go if there is a `jms`. Default: the topic `jmskit.jobs`. */
  readonly events?: Destination | false;
  /** The most executions that run at once. Up to 1,000 more are queued. Default 4. */
  readonly concurrency?: number;
  /** Gets a line for each failure, with the stack if the application's code threw the error. Default: the console. */
  readonly logger?: Logger;
}

export interface RestartOptions {
  /** The number of items in each commit, by the name of a step. Default: each step's own `size`. */
  readonly chunkSizes?: Readonly<Record<string, number>>;
}

export interface LaunchOptions extends RestartOptions {
  /** If the instance has completed or was abandoned, begins another with the same parameters. Default false. */
  readonly newInstance?: boolean;
}

export interface PruneOptions {
  /** Milliseconds since an instance's last execution has ended. */
  readonly olderThan: number;
  /** A job's name. Default: all. */
  readonly job?: string;
  /** Also forgets that the instances have run, so that a launch or a trigger would run them again. Default false. */
  readonly forget?: boolean;
}

export interface MessageTriggerOptions<Payload, Input> extends Omit<
  ListenerOptions<Payload>,
  'acknowledge' | 'transacted'
> {
  /** Derives the job's parameters from a message. Default: the payload. */
  readonly parameters?: (payload: Payload, message: ReceivedMessage) => Input;
}

export interface ArrivedFile {
  /** The absolute path of the file. */
  readonly path: string;
  readonly size: number;
  readonly modified: Date;
}

export interface FolderTriggerOptions<Input> {
  /** Derives the job's parameters from a file. Default: `{ file: path }`. */
  readonly parameters?: (file: ArrivedFile) => Input;
  /**
   * The file names that launch the job. Hidden files, and names that end in `.part`, `.tmp` and the like, never do.
   * Default: all.
   */
  readonly match?: RegExp;
  /** Milliseconds for which a file has to stay unchanged before it counts as complete. Default 5,000. */
  readonly settle?: number;
}

export interface ScheduleTriggerOptions<Input> {
  /**
   * Derives the job's parameters from the scheduled time, so that processes with the same schedule run one instance.
   * Default: `{ time }`, in ISO form.
   */
  readonly parameters?: (time: Date) => Input;
  /** The time zone of the pattern, such as `Europe/Paris`. Default: the time zone of the process. */
  readonly timeZone?: string;
}

/** Launches jobs until it is stopped. */
export interface Trigger {
  /** Stops launching. Executions that the trigger has already launched continue. */
  stop(): Promise<void>;
}

/** Launches jobs, and keeps their records. It opens the database and migrates its tables on first use. */
export interface Jobs extends AsyncDisposable {
  /** The repository's database. */
  readonly db: SqlClient;
  /**
   * Launches a job, and resolves with the execution's id once the execution is recorded. An instance that has not
   * completed resumes from its last commit. Fails with `ALREADY_COMPLETED` if the instance has completed, and with
   * `IN_USE` while it runs in any process.
   */
  launch<Input>(
    job: Job<Input>,
    ...parameters: undefined extends Input ? [parameters?: Input] : [parameters: Input]
  ): Promise<string>;
  /** Launches a job with other sizes of chunks, or as a new instance. */
  launch<Input>(job: Job<Input>, parameters: Input, options: LaunchOptions): Promise<string>;
  /** Launches the instance of that execution again, with its parameters and chunk sizes, and resolves with the new id. */
  restart(executionId: string, options?: RestartOptions): Promise<string>;
  /** Gives up the instance of an execution that is neither running nor completed. Nothing restarts it afterwards. */
  abandon(executionId: string): Promise<void>;
  /** Deletes the records of old instances that have completed or were abandoned, and resolves with their number. */
  prune(options: PruneOptions): Promise<number>;
  /**
   * Restarts every interrupted instance of the known jobs, and resolves with the new ids. Call it when a service
   * starts.
   */
  recover(): Promise<string[]>;
  /** Asks an execution, in any process, to stop after its current chunk. */
  stop(executionId: string): Promise<void>;
  /** Resolves when the execution has ended, whatever its status. Default: no timeout. */
  wait(executionId: string, options?: CallOptions): Promise<Execution>;
  /**
   * Resolves with an execution's status and the counts of its steps. Fails with `NOT_FOUND` if there is no such
   * execution.
   */
  describeExecution(executionId: string): Promise<Execution>;
  /** Lists executions, the newest first. */
  listExecutions(filter?: ExecutionFilter): Promise<Execution[]>;
  /** Lists the items that the execution's instance has skipped, the oldest first. */
  listSkipped(executionId: string): AsyncIterable<SkippedItem>;
  /**
   * Adds a listener that launches the job for each message. Once the execution is recorded, the listener acknowledges
   * the message and replies `{ executionId }`.
   */
  launchOnMessage<Input, Payload = Input>(
    destination: Destination<unknown, Payload> | string,
    job: Job<Input>,
    options?: MessageTriggerOptions<Payload, NoInfer<Input>>,
  ): MessageListenerContainer;
  /**
   * Launches the job for each file that has finished arriving in the folder, including the files that are already
   * there.
   */
  launchOnFile<Input>(folder: string, job: Job<Input>, options?: FolderTriggerOptions<NoInfer<Input>>): Trigger;
  /** Launches the job at the times of a cron pattern, which may begin with seconds. */
  launchOnSchedule<Input>(pattern: string, job: Job<Input>, options?: ScheduleTriggerOptions<NoInfer<Input>>): Trigger;
  /**
   * Adds a listener that runs the chunks and partitions of the job's remote steps, `concurrency` at a time. Default 1.
   */
  work(job: Job, options?: { readonly concurrency?: number }): MessageListenerContainer;
  /**
   * Stops triggers and workers, interrupts executions after their current chunks, and closes the database if
   * `createJobs` opened it.
   */
  close(options?: CallOptions): Promise<void>;
}
