import { setImmediate } from 'node:timers/promises';
import type { ChunkOptions, Page, Reader, Writer } from './api.js';
import { processRows, type Stage } from './processing.js';
import { exitStatusOf, type StepRun } from './run.js';
import { Tally } from './tally.js';
import { commitRows } from './writing.js';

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
  const { context, ledger } = run;
  await forEachPage(plan, run, async ({ items, lines, position }, tally) => {
    await options.beforeChunk?.(context);
    try {
      tally.counts.read += items.length;
      let rows = items.map((item, at) => ({ item, line: lines?.[at] }));
      for (const stage of stages) rows = await processRows(rows, stage, context, tally);
      await commitRows(rows, position, writer, run, tally);
    } catch (error) {
      if (!context.signal.aborted) await options.onChunkError?.(error, context);
      throw error;
    }
    await options.afterChunk?.(ledger.counts, context);
  });
  await completeChunks(plan, run);
}

export function completeChunks({ writer, options }: ChunkPlan, { context, ledger }: StepRun): Promise<void> {
  return ledger.commit(async (db) => {
    await writer.finish?.(ledger.positions.writer, { ...context, db });
    return { exitStatus: exitStatusOf(options.exitStatus?.(ledger.counts, context)) };
  });
}

/** `commit` stores each page with its position. A reader that fails is opened again at the last stored one. */
export async function forEachPage(
  { reader, options }: ChunkPlan,
  run: StepRun,
  commit: (page: Page<unknown>, tally: Tally) => Promise<void>,
): Promise<void> {
  const { context, ledger } = run;
  const size = options.size ?? DEFAULT_SIZE;
  let pages = undefined as AsyncIterator<Page<unknown>> | undefined;
  async function read(): Promise<Page<unknown> | undefined> {
    const open = pages ?? reader.pages({ position: ledger.positions.reader, size }, context)[Symbol.asyncIterator]();
    pages = undefined;
    const next = await open.next();
    pages = open;
    return next.done ? undefined : next.value;
  }
  try {
    for (;;) {
      const tally = new Tally(options, run);
      const page = await tally.retrying('read', read);
      // Also at the end, which a reader may have come to because of the signal.
      context.signal.throwIfAborted();
      if (page === undefined) return;
      for (const { item, line, error } of page.unreadable ?? []) {
        tally.counts.read++;
        await tally.skipOrThrow('read', { item, line }, error);
      }
      await commit(page, tally);
      // The embedded database never lets the event loop turn.
      await setImmediate();
    }
  } finally {
    await pages?.return?.();
  }
}
