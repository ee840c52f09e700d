import type { SqlClient } from '../../database/client.js';
import type { Jms } from '../../index.js';

/** What a step has committed, over all executions of its instance. */
export interface Counts {
  /** The items that were read, including those that could not be parsed. */
  readonly read: number;
  readonly filtered: number;
  readonly written: number;
  readonly skipped: number;
  /** How often an item, a read or a write was tried again. */
  readonly retries: number;
  readonly chunks: number;
}

/** What later steps see of a step that has ended. */
export interface StepResult {
  /** `completed`, `failed`, or a status that the step chose. */
  readonly exitStatus: string;
  readonly counts: Counts;
  readonly state: Readonly<Record<string, unknown>>;
}

/** What the functions of a step get: its task, reader, processors, writer and hooks. */
export interface StepContext {
  readonly executionId: string;
  /**
   * Identifies this step, or this chunk or partition of a remote step, within the job instance. It stays the same after
   * a restart.
   */
  readonly workId: string;
  readonly parameters: unknown;
  /** The step's own state. It is stored with each commit, and restored after a restart. */
  readonly state: Record<string, unknown>;
  /** The steps that have ended, by name. */
  readonly steps: Readonly<Record<string, StepResult>>;
  /** The repository's database. For a writer and a task it is the transaction that also holds the checkpoint. */
  readonly db: SqlClient;
  /** The client that `createJobs` was given. */
  readonly jms: Jms | undefined;
  /** Aborts when the execution is to stop. */
  readonly signal: AbortSignal;
}

/** What a reader gives for one chunk. */
export interface Page<Item> {
  readonly items: readonly Item[];
  /** The position at which reading resumes after this page. It is stored with the chunk. */
  readonly position: unknown;
  /** The line of each item, for errors. */
  readonly lines?: readonly number[];
  /** The records that could not be read. Each is either skipped or fails the step. */
  readonly unreadable?: readonly { readonly item: unknown; readonly error: unknown; readonly line?: number }[];
}

/** A source that can resume from a stored position. */
export interface Reader<Item> {
  /**
   * `position` is undefined on the first run. The next page is requested only after the previous one has been
   * committed.
   */
  pages(from: { readonly position: unknown; readonly size: number }, context: StepContext): AsyncIterable<Page<Item>>;
}

/** An iterable has to give the same items again after a restart, because the committed items are skipped by count. */
export type ItemSource<Item> =
  | Reader<Item>
  | AsyncIterable<Item>
  | Iterable<Item>
  | ((context: StepContext) => AsyncIterable<Item> | Iterable<Item>);

/** Returns undefined or null to filter the item out. */
export type Processor<Item, Result> = (item: Item, context: StepContext) => Result;

/** A target outside the database that can rewind to a stored position, as a file can. */
export interface Writer<Item> {
  /** Writes the items at `position`, which is undefined at first, and resolves with the position after them. */
  write(items: readonly Item[], position: unknown, context: StepContext): Promise<unknown>;
  /**
   * @internal Returns the position after an item that failed to be written and is skipped. Default: the same position.
   */
  positionAfterSkip?(position: unknown): unknown;
  /** Called when everything is written. If the process ends before the step's last commit, a restart calls it again. */
  finish?(position: unknown, context: StepContext): Promise<void>;
  /**
   * Whether the writer needs all chunks in one process and in order, which rules out remote chunking. Default false.
   */
  readonly sequential?: boolean;
}

export type ItemTarget<Item> = Writer<Item> | ((items: Item[], context: StepContext) => unknown);

export type Phase = 'read' | 'process' | 'write';

export interface ItemError {
  readonly phase: Phase;
  /** The item as the failing phase received it. */
  readonly item: unknown;
  readonly line: number | undefined;
  readonly error: unknown;
  readonly outcome: 'retried' | 'skipped' | 'failed';
}

export interface RemoteOptions {
  /** The most chunks or partitions that are dispatched to workers at a time. Default 8. */
  readonly maxInFlight?: number;
  /**
   * Milliseconds without progress until a chunk or partition is sent again. The time doubles with each resend. Default
   * 60,000.
   */
  readonly resendAfter?: number;
}

/** The options of `chunkStep()`. A hook that throws fails the step. */
export interface ChunkOptions {
  /** The number of items in each commit. Default 1,000. */
  readonly size?: number;
  /**
   * Without this option nothing is retried. Its defaults are 3 attempts for every error, with waits from 500 ms that
   * double up to 30,000.
   */
  readonly retry?: {
    readonly maxAttempts?: number;
    readonly initialDelay?: number;
    readonly multiplier?: number;
    readonly maxDelay?: number;
    readonly retryOn?: (error: unknown, phase: Phase) => boolean;
  };
  /** Skips and records up to `limit` items whose errors `skipOn` accepts, after any retries. Default: none. */
  readonly skip?: { readonly limit: number; readonly skipOn: (error: unknown, phase: Phase) => boolean };
  /** Has workers process and write the chunks. Default false. */
  readonly remote?: boolean | RemoteOptions;
  /** Chooses the exit status, which a `branch` routes on. Default: `completed`. */
  readonly exitStatus?: (counts: Counts, context: StepContext) => string | undefined;
  /** Called before each chunk is processed. */
  readonly beforeChunk?: (context: StepContext) => unknown;
  /** Called after each chunk's commit, with the step's counts so far. */
  readonly afterChunk?: (counts: Counts, context: StepContext) => unknown;
  /** Called when a chunk has been rolled back, just before the step fails. */
  readonly onChunkError?: (error: unknown, context: StepContext) => unknown;
  /** Called for each error of an item. For an error in the write phase, `db` is the chunk's transaction. */
  readonly onItemError?: (event: ItemError, context: StepContext) => unknown;
}
