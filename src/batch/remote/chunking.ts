import { isRecord } from '../../support/objects.js';
import type { Page } from '../steps/api.js';
import type { Step } from '../steps/step.js';
import { completeChunks, forEachPage, runChunks, type ChunkPlan } from '../steps/chunk-loop.js';
import type { StepRun } from '../steps/run.js';

type Chunk = Pick<Page<unknown>, 'items' | 'lines'>;

/** A chunk step whose items are read in this process, and processed and written by workers. */
export const remoteChunkStep = (name: string, plan: ChunkPlan): Step => ({
  kind: 'step',
  name,
  run: (run) => manage(plan, run),
  stepFor: (chunk) => ({ kind: 'step', name, run: (run) => runChunks(planFor(chunk as Chunk, plan), run) }),
});

/**
 * Each chunk is stored in one commit with the reader's position, so a restart finds every chunk that is not yet
 * written.
 */
async function manage(plan: ChunkPlan, run: StepRun): Promise<void> {
  const { remote } = plan.options;
  const manager = run.createManager(isRecord(remote) ? remote : {}, true);
  await manager.run(() =>
    forEachPage(plan, run, async ({ items, lines, position }, tracker) => {
      let ids: string[] = [];
      await run.checkpoints.commit(async (db) => {
        if (items.length > 0) ids = await manager.workItems.add(db, [{ items, lines }], 'A chunk for a remote worker');
        return { ...tracker.contribution, positions: { reader: position } };
      });
      for (const id of ids) await manager.dispatch(id);
    }),
  );
  await completeChunks(plan, run);
}

/** The plan that a worker runs: the step's processors and writer, with the one chunk as the whole input. */
const planFor = (chunk: Chunk, { stages, writer, options }: ChunkPlan): ChunkPlan => ({
  stages,
  options: { ...options, exitStatus: undefined },
  writer: { write: (...given) => writer.write(...given), positionAfterSkip: writer.positionAfterSkip?.bind(writer) },
  reader: {
    async *pages({ position }) {
      if (position === undefined) yield { ...chunk, position: 'done' };
    },
  },
});
