import { isObject } from '../../support/objects.js';
import { awaitAll } from '../await-all.js';
import type { Processor, StepContext } from './api.js';
import type { ChunkItem, ChunkTracker } from './chunk-tracker.js';

export interface Stage {
  readonly process: Processor<unknown, unknown>;
  readonly concurrency: number;
}

const SKIPPED = Symbol();

const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  isObject(value) && typeof value.then === 'function';

/**
 * Passes a chunk through one processor. Resolves with the items that were neither filtered nor skipped, in their order.
 */
export async function processItems(
  chunk: readonly ChunkItem[],
  { process, concurrency }: Stage,
  context: StepContext,
  tracker: ChunkTracker,
): Promise<ChunkItem[]> {
  const results = new Array<unknown>(chunk.length);
  let next = 0;

  async function recover(chunkItem: ChunkItem, error: unknown): Promise<unknown> {
    for (let attempt = 1; await tracker.waitToRetry('process', error, attempt, chunkItem); attempt++) {
      try {
        return await process(chunkItem.item, context);
      } catch (retryError) {
        error = retryError;
      }
    }
    await tracker.skipOrThrow('process', chunkItem, error);
    return SKIPPED;
  }

  async function work(): Promise<void> {
    while (next < chunk.length) {
      const index = next;
      const chunkItem = chunk[index] as ChunkItem;
      next++;
      try {
        // Only a promise is awaited, because an await for every item would take as long as the rest of a simple step.
        const result = process(chunkItem.item, context);
        results[index] = isThenable(result) ? await result : result;
      } catch (error) {
        results[index] = await recover(chunkItem, error);
      }
    }
  }

  const workers = Array.from({ length: Math.min(concurrency, chunk.length) }, work);
  await awaitAll(workers, 'processing the items of a chunk', () => {
    // After a failure, the other workers start no further item.
    next = chunk.length;
  });

  const kept: ChunkItem[] = [];
  chunk.forEach(({ line }, index) => {
    const item = results[index];
    if (item === undefined || item === null) tracker.counts.filtered++;
    else if (item !== SKIPPED) kept.push({ item, line });
  });
  return kept;
}
