import type { JobLog } from '../job-event-publisher.js';
import type { LaunchResult, NoRestartStatuses } from '../job-launcher.js';

/** The job that a trigger launches. */
export interface TriggeredJob {
  readonly name: string;
  readonly log: JobLog;
  /** Launches the job, after waiting for as long as the queue of executions is full. */
  launch(input: unknown, noRestartStatuses: NoRestartStatuses, signal?: AbortSignal): Promise<LaunchResult>;
  launchedAt(executionId: string): Promise<Date>;
}
