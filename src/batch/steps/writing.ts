import type { SqlClient } from '../../database/client.js';
import { StepError, failureText } from '../failure.js';
import type { Writer } from './api.js';
import type { StepRun } from './run.js';
import type { ChunkItem, ChunkTracker } from './chunk-tracker.js';

/**
 * Writes a chunk and its checkpoint in one transaction. If the writer fails with an error that may be skipped, the
 * chunk is bisected until the failing items are found.
 */
export async function commitItems(
  chunk: readonly ChunkItem[],
  readerPosition: unknown,
  writer: Writer<unknown>,
  { context, checkpoints }: StepRun,
  tracker: ChunkTracker,
): Promise<void> {
  const earlierSkips = tracker.skips.length;
  const restoreState = checkpoints.snapshotState();
  let position: unknown;
  let writeFailure = undefined as { readonly error: unknown } | undefined;

  async function write(db: SqlClient, batch: readonly ChunkItem[]): Promise<void> {
    try {
      if (batch.length > 0)
        position = await writer.write(
          batch.map(({ item }) => item),
          position,
          { ...context, db },
        );
      tracker.counts.written += batch.length;
    } catch (error) {
      writeFailure = { error };
      throw error;
    }
  }

  async function bisect(db: SqlClient, batch: readonly ChunkItem[]): Promise<void> {
    const restore = checkpoints.snapshotState();
    await db.query('SAVEPOINT jmskit');
    try {
      await write(db, batch);
    } catch (error) {
      await db.query('ROLLBACK TO jmskit');
      restore();
      const half = batch.length >> 1;
      if (half === 0) {
        await tracker.skipOrThrow('write', batch[0] as ChunkItem, error, { ...context, db });
        if (writer.positionAfterSkip) position = writer.positionAfterSkip(position);
      } else if (!tracker.maySkip('write', error)) throw error;
      else for (const part of [batch.slice(0, half), batch.slice(half)]) await bisect(db, part);
    }
    await db.query('RELEASE jmskit');
  }

  const commitWith = (writeAll: typeof write) =>
    tracker.retrying('write', async () => {
      position = checkpoints.positions.writer;
      writeFailure = undefined;
      tracker.counts.written = 0;
      tracker.skips.length = earlierSkips;
      try {
        await checkpoints.commit(async (db) => {
          await writeAll(db, chunk);
          return { ...tracker.contribution, positions: { reader: readerPosition, writer: position } };
        });
      } catch (error) {
        restoreState();
        throw error;
      }
    });

  tracker.counts.chunks = 1;
  try {
    await commitWith(write);
  } catch (error) {
    if (writeFailure === undefined) throw error;
    if (tracker.maySkip('write', error)) return commitWith(bisect);
    const first = chunk[0]?.line;
    const last = chunk.at(-1)?.line;
    throw first === undefined
      ? error
      : new StepError(`Lines ${first} to ${last ?? first}: ${failureText(error)}`, { cause: error });
  }
}
