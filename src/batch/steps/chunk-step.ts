import { BACKOFF_RULES } from '../../support/backoff.js';
import { invalidArgument } from '../../support/errors.js';
import { isRecord } from '../../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../../support/options.js';
import { readerOf } from '../readers/iterable.js';
import { remoteChunkStep } from '../remote/chunking.js';
import { REMOTE_RULES } from '../remote/remote-step-manager.js';
import type { ChunkOptions, ItemSource, ItemTarget, Writer } from './api.js';
import type { ChunkPipeline, Step } from './step.js';
import { runChunks, type ChunkPlan } from './chunk-loop.js';
import type { Stage } from './processing.js';
import { chunkSizeRule, stepNameRule } from './run.js';

const RULES: Rules<ChunkOptions> = {
  size: chunkSizeRule,
  retry: is.record,
  skip: is.record,
  remote: is.rule('true, false or an object', (value) => typeof value === 'boolean' || isRecord(value)),
  exitStatus: is.function,
  beforeChunk: is.function,
  afterChunk: is.function,
  onChunkError: is.function,
  onItemError: is.function,
};

const SKIP_RULES = { limit: is.count, skipOn: is.function };

const targetRule = is.rule(
  'a function, or a writer such as sqlWriter() returns',
  (value) => is.function.test(value) || is.objectWith('write').test(value),
);

/**
 * Begins a step that reads items, passes them through each `process()`, and commits them in chunks to its `write()`.
 */
export function chunkStep<Item>(
  name: string,
  source: ItemSource<Item>,
  options: ChunkOptions = {},
): ChunkPipeline<Item> {
  checkValue('The name of a step', name, stepNameRule);
  checkChunkOptions(options);
  const reader = readerOf(source);

  const pipeline = <Current>(stages: readonly Stage[]): ChunkPipeline<Current> => ({
    process(processor, stageOptions) {
      checkValue('A processor', processor, is.function);
      checkOptions('process()', stageOptions, { concurrency: is.integer(1, 10_000) });
      return pipeline([
        ...stages,
        { process: processor as Stage['process'], concurrency: stageOptions?.concurrency ?? 1 },
      ]);
    },
    write(target): Step {
      checkValue('The target of write()', target, targetRule);
      const plan: ChunkPlan = { reader, stages, writer: writerOf(target as ItemTarget<unknown>), options };
      if (!options.remote) return { kind: 'step', name, run: (run) => runChunks(plan, run) };
      if (plan.writer.sequential)
        throw invalidArgument(
          'Remote workers cannot share one file. Use partitionedStep(), with a file for each partition.',
        );
      return remoteChunkStep(name, plan);
    },
  });
  return pipeline([]);
}

function checkChunkOptions(options: ChunkOptions): void {
  checkOptions('chunkStep()', options, RULES);
  const { retry, skip, remote } = options;
  checkOptions("'retry'", retry, { ...BACKOFF_RULES, maxAttempts: is.count, retryOn: is.function });
  checkOptions("'skip'", skip, SKIP_RULES);
  if (skip)
    for (const name of ['limit', 'skipOn'] as const)
      checkValue(`The option '${name}' of 'skip'`, skip[name], SKIP_RULES[name]);
  if (isRecord(remote)) checkOptions("'remote'", remote, REMOTE_RULES);
}

const writerOf = (target: ItemTarget<unknown>): Writer<unknown> =>
  typeof target === 'function'
    ? {
        write: async (items, _, context) => {
          await target([...items], context);
        },
      }
    : target;
