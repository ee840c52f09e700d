// The types in which executions are recorded and their events are published.
import type { Counts, Phase } from './steps/api.js';

/** `interrupted` means that the execution's process ended, or lost its database connection. */
export type ExecutionStatus = 'queued' | 'running' | 'completed' | 'failed' | 'stopped' | 'interrupted';

/** The latest attempt at a step. */
export interface StepExecution {
  readonly name: string;
  readonly status: Exclude<ExecutionStatus, 'queued'>;
  readonly exitStatus: string | undefined;
  readonly counts: Counts;
  readonly state: Readonly<Record<string, unknown>>;
  readonly failure: string | undefined;
  readonly startedAt: Date;
  readonly endedAt: Date | undefined;
}

/** One attempt to run an instance of a job. */
export interface Execution {
  readonly id: string;
  readonly job: string;
  readonly parameters: unknown;
  readonly status: ExecutionStatus;
  /** Whether `abandon()` has given its instance up after this execution. */
  readonly isAbandoned: boolean;
  readonly failure: string | undefined;
  readonly launchedAt: Date;
  readonly endedAt: Date | undefined;
  /** The steps of the instance, including those that earlier executions ran. */
  readonly steps: readonly StepExecution[];
}

/** An item that a step has skipped, and the reason. */
export interface SkippedItem {
  readonly step: string;
  readonly phase: Phase;
  readonly item: unknown;
  readonly line: number | undefined;
  readonly reason: string;
}

/** An event of a job. `event`, `job`, `status` and `step` are also properties of its message, for use in selectors. */
export interface JobEvent {
  readonly event: 'jobStarted' | 'stepStarted' | 'stepEnded' | 'jobEnded';
  readonly job: string;
  readonly executionId: string;
  readonly status: ExecutionStatus;
  readonly step?: string;
  readonly exitStatus?: string;
  readonly counts?: Counts;
  readonly failure?: string;
}

export interface ExecutionFilter {
  /** A job's name. Default: all. */
  readonly job?: string;
  /** Only executions with this status. Default: all. */
  readonly status?: ExecutionStatus;
  /** The most executions to list. Default 100. */
  readonly limit?: number;
}
