import { invalidArgument } from '../../support/errors.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { isStep } from '../flow.js';
import type { Counts, RemoteOptions, StepContext } from '../steps/api.js';
import type { Step } from '../steps/step.js';
import { exitStatusOf, stepNameRule, type StepRun } from '../steps/run.js';
import { REMOTE_RULES } from './remote-step-manager.js';

/** The options of `partitionedStep()`. */
export interface PartitionOptions<Partition> extends RemoteOptions {
  /**
   * Divides the work into up to 10,000 partitions. The partitions are stored, so a restart does not call this again.
   */
  readonly partitions: (context: StepContext) => readonly Partition[] | Promise<readonly Partition[]>;
  /** Returns the chunk or task step that a worker runs for one partition, with a checkpoint and a state of its own. */
  readonly step: (partition: Partition) => Step;
  /** Whether workers run the partitions, or this process does. Default: workers, if `createJobs` has a `jms`. */
  readonly remote?: boolean;
  /** Chooses the exit status, which a `branch` routes on. Default: `completed`. */
  readonly exitStatus?: (counts: Counts, context: StepContext) => string | undefined;
}

const MAX_PARTITIONS = 10_000;
const RULES = {
  ...REMOTE_RULES,
  remote: is.boolean,
  partitions: is.function,
  step: is.function,
  exitStatus: is.function,
};

/**
 * A step whose partitions run side by side, in workers or in this process, and each read their own input. The step's counts are the sums over
 * its partitions.
 */
export function partitionedStep<Partition>(name: string, options: PartitionOptions<Partition>): Step {
  checkValue('The name of a step', name, stepNameRule);
  checkOptions('partitionedStep()', options, RULES);
  for (const option of ['partitions', 'step'] as const)
    checkValue(
      `The option '${option}' of partitionedStep()`,
      (options as Partial<typeof options> | undefined)?.[option],
      is.function,
    );

  function stepFor(partition: unknown): Step {
    const step = options.step(partition as Partition);
    if (isStep(step) && step.stepFor === undefined) return step;
    throw invalidArgument(
      "The option 'step' of partitionedStep() must return a task step, or a chunk step that is not remote.",
    );
  }

  async function manage({ context, checkpoints, createManager }: StepRun): Promise<void> {
    const { maxInFlight, resendAfter, remote = context.jms !== undefined } = options;
    const manager = createManager({ maxInFlight, resendAfter }, remote);
    await manager.run(async () => {
      if (checkpoints.positions.reader !== undefined) return;
      const partitions = await options.partitions(context);
      checkValue('The partitions', partitions, is.rule('an array', Array.isArray));
      if (partitions.length > MAX_PARTITIONS)
        throw invalidArgument(`A step has up to ${MAX_PARTITIONS} partitions, not ${partitions.length}.`);
      let ids: string[] = [];
      await checkpoints.commit(async (db) => {
        ids = await manager.workItems.add(db, partitions, 'A partition');
        return { positions: { reader: partitions.length } };
      });
      for (const id of ids) await manager.dispatch(id);
    });
    await checkpoints.commit(async () => ({
      exitStatus: exitStatusOf(options.exitStatus?.(checkpoints.counts, context)),
    }));
  }

  return { kind: 'step', name, run: manage, stepFor };
}
