import { nextIteration } from '../../support/event-loop.js';
import type { ChunkOptions, Page, Reader, Writer } from './api.js';
import { processItems, type Stage } from './processing.js';
import { exitStatusOf, type StepRun } from './run.js';
import { ChunkTracker } from './chunk-tracker.js';
import { commitItems } from './writing.js';

const DEFAULT_SIZE = 1_000;

export interface ChunkPlan {
  readonly reader: Reader<unknown>;
  readonly stages: readonly Stage[];
  readonly writer: Writer<unknown>;
  readonly options: ChunkOptions;
}

/** Runs a chunk step in this process. */
export async function runChunks(plan: ChunkPlan, run: StepRun): Promise<void> {
  const { stages, writer, options } = plan;
  const { context, checkpoints } = run;
  await forEachPage(plan, run, async ({ items, lines, position }, tracker) => {
    await options.beforeChunk?.(context);
    try {
      tracker.counts.read += items.length;
      let chunk = items.map((item, index) => ({ item, line: lines?.[index] }));
      for (const stage of stages) chunk = await processItems(chunk, stage, context, tracker);
      await commitItems(chunk, position, writer, run, tracker);
    } catch (error) {
      if (!context.signal.aborted) await options.onChunkError?.(error, context);
      throw error;
    }
    await options.afterChunk?.(checkpoints.counts, context);
  });
  await completeChunks(plan, run);
}

export function completeChunks({ writer, options }: ChunkPlan, { context, checkpoints }: StepRun): Promise<void> {
  return checkpoints.commit(async (db) => {
    await writer.finish?.(checkpoints.positions.writer, { ...context, db });
    return { exitStatus: exitStatusOf(options.exitStatus?.(checkpoints.counts, context)) };
  });
}

/**
 * Reads page after page, and calls `commit` to store each with its position. For a retry, a reader that has failed is
 * reopened at the last stored position.
 */
export async function forEachPage(
  { reader, options }: ChunkPlan,
  run: StepRun,
  commit: (page: Page<unknown>, tracker: ChunkTracker) => Promise<void>,
): Promise<void> {
  const { context, checkpoints } = run;
  const size = run.chunkSize ?? options.size ?? DEFAULT_SIZE;
  let pages = undefined as AsyncIterator<Page<unknown>> | undefined;
  async function read(): Promise<Page<unknown> | undefined> {
    const open =
      pages ?? reader.pages({ position: checkpoints.positions.reader, size }, context)[Symbol.asyncIterator]();
    pages = undefined;
    const next = await open.next();
    pages = open;
    return next.done ? undefined : next.value;
  }
  try {
    for (;;) {
      const tracker = new ChunkTracker(options, run);
      const page = await tracker.retrying('read', read);
      // The signal is checked after the last page too, because a reader may have ended early on account of the abort.
      context.signal.throwIfAborted();
      if (page === undefined) return;
      for (const { item, line, error } of page.unreadable ?? []) {
        tracker.counts.read++;
        await tracker.skipOrThrow('read', { item, line }, error);
      }
      await commit(page, tracker);
      // Queries of the embedded database never yield to the event loop, so the loop yields after each chunk.
      await nextIteration();
    }
  } finally {
    await pages?.return?.();
  }
}
