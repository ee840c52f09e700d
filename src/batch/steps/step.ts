import type { ItemTarget, Processor } from './api.js';
import type { StepRun } from './run.js';

/** A unit of a job, from `taskStep`, `chunkStep` or `partitionedStep`. */
export interface Step {
  readonly kind: 'step';
  readonly name: string;
  /** @internal Runs the step. Its last commit records the exit status. */
  run(run: StepRun): Promise<void>;
  /** @internal Returns the step that a worker runs for one work item. Only remote steps have this. */
  readonly stepFor?: (input: unknown) => Step;
}

/** A chunk step that still needs its writer. */
export interface ChunkPipeline<Item> {
  /** Adds a processor, which handles up to `concurrency` items at once. The items keep their order. */
  process<Result>(
    processor: Processor<Item, Result>,
    options?: { readonly concurrency?: number },
  ): ChunkPipeline<NonNullable<Awaited<Result>>>;
  /** Completes the step. A function gets each chunk within its transaction. */
  write(target: ItemTarget<Item>): Step;
}
