import { JmsError, type Jms } from '../index.js';
import { setOwn } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { ExecutionStatus, JobEvent } from './records.js';
import { failureText } from './failure.js';
import { StepFailure, runFlow, type Flow } from './flow.js';
import type { Job } from './job.js';
import { Foreman } from './remote/foreman.js';
import { breakOffStep, setStatus, startStep, type Instance, type StepRecord } from './repository/executions.js';
import { Ledger, NO_CHECKPOINT, NO_COUNTS } from './repository/ledger.js';
import { resultsOf, stepsOf } from './repository/queries.js';
import type { Repository } from './repository/repository.js';
import { Shares } from './repository/shares.js';
import type { StepResult } from './steps/api.js';
import type { Step } from './steps/step.js';
import { requireJms, type StepRun } from './steps/run.js';

/** Why an execution's signal aborted. */
export class Halt extends JmsError {
  readonly status: 'stopped' | 'interrupted';

  constructor(status: Halt['status'], message: string) {
    super('ABORTED', message);
    this.status = status;
  }
}

export interface Ending {
  readonly status: ExecutionStatus;
  readonly failure?: string;
}

export interface ExecutionSettings {
  readonly id: string;
  readonly job: Job;
  readonly instance: Instance;
  readonly parameters: unknown;
  readonly flow: Flow;
  readonly repository: Repository;
  readonly jms: Jms | undefined;
  readonly signal: AbortSignal;
  readonly announce: (event: Omit<JobEvent, 'job' | 'executionId'>) => void;
  readonly warn: (text: string) => void;
}

export function endingFor(error: unknown, { aborted, reason }: AbortSignal): Ending {
  if (!aborted) return { status: 'failed', failure: failureText(error) };
  const { status, message } = reason as Halt;
  return status === 'stopped' ? { status } : { status, failure: message };
}

/** Runs the steps of one execution that earlier ones have not completed. */
export class ExecutionRun {
  readonly #settings: ExecutionSettings;
  readonly #begun = new Map<string, Promise<string>>();
  #earlier: readonly StepRecord[] = [];
  #results: Record<string, StepResult> = {};

  constructor(settings: ExecutionSettings) {
    this.#settings = settings;
  }

  async run(): Promise<void> {
    const { id, repository, flow, announce } = this.#settings;
    await setStatus(repository, id, 'running');
    announce({ event: 'jobStarted', status: 'running' });
    this.#earlier = await this.#records();
    this.#results = resultsOf(this.#earlier.filter(({ status }) => status === 'completed'));
    await runFlow(flow, (step) => {
      const begun = this.#begun.get(step.name) ?? this.#runStep(step);
      this.#begun.set(step.name, begun);
      return begun;
    });
  }

  async #runStep(step: Step): Promise<string> {
    const { id, repository, signal, announce } = this.#settings;
    const { name } = step;
    const key = { executionId: id, step: name };
    const earlier = this.#earlier.find((each) => each.name === name);
    if (earlier?.status === 'completed') return earlier.exitStatus as string;
    signal.throwIfAborted();
    await startStep(repository, key, earlier);
    announce({ event: 'stepStarted', step: name, status: 'running' });
    const { checkpoint = NO_CHECKPOINT, counts: before = NO_COUNTS } = earlier ?? {};
    try {
      await step.run(this.#runWith(name, new Ledger(repository, { ...key, checkpoint, counts: before, version: 0 })));
    } catch (error) {
      const { status, failure } = endingFor(error, signal);
      await breakOffStep(repository, key, status, failure);
    }

    const { status, exitStatus, counts, state, failure } = (await this.#records()).find(
      (each) => each.name === name,
    ) as StepRecord;
    announce({ event: 'stepEnded', step: name, status, exitStatus, counts, failure });
    if (exitStatus === undefined) throw signal.reason;
    setOwn(this.#results, name, { exitStatus, counts, state });
    if (status === 'failed') throw new StepFailure(`The step ${quote(name)} failed. ${failure ?? ''}`);
    return exitStatus;
  }

  #runWith(name: string, ledger: Ledger): StepRun {
    const { id: executionId, job, instance, parameters, repository, jms, signal, warn } = this.#settings;
    const workId = `${instance.uid}:${name}`;
    const steps = this.#results;
    const db = repository.database;
    return {
      ledger,
      context: { executionId, workId, parameters, state: ledger.state, steps, db, jms, signal },
      hireForeman: (options) =>
        new Foreman({
          ...options,
          ...{ signal, warn, queue: job.workQueue },
          jms: requireJms(jms, 'A remote step'),
          shares: new Shares(repository, instance, name),
        }),
    };
  }

  async #records(): Promise<StepRecord[]> {
    const { id, repository } = this.#settings;
    return (await stepsOf(repository, [id])).get(id) ?? [];
  }
}
