import type { SqlClient } from '../../database/client.js';
import { StepError, failureText } from '../failure.js';
import type { Writer } from './api.js';
import { checkDeferredConstraints, isDeferredViolation } from './deferred-constraints.js';
import type { StepRun } from './run.js';
import type { ChunkItem, ChunkTracker } from './chunk-tracker.js';

interface Refusal {
  readonly chunkItem: ChunkItem;
  readonly error: unknown;
}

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
      if (tracker.canSkip && batch.length > 0) await checkDeferredConstraints(db);
      tracker.counts.written += batch.length;
    } catch (error) {
      writeFailure = { error };
      throw error;
    }
  }

  /** Writes what it can of a batch, and resolves with the items that a deferred constraint refuses so far. */
  async function bisect(db: SqlClient, batch: readonly ChunkItem[]): Promise<Refusal[]> {
    const restore = checkpoints.snapshotState();
    const positionBefore = position;
    const refusals: Refusal[] = [];
    await db.query('SAVEPOINT jmskit');
    try {
      await write(db, batch);
    } catch (error) {
      await db.query('ROLLBACK TO jmskit');
      restore();
      position = positionBefore;
      const half = batch.length >> 1;
      if (half === 0) {
        const refusal = { chunkItem: batch[0] as ChunkItem, error };
        if (isDeferredViolation(error)) refusals.push(refusal);
        else await skip(db, refusal);
      } else if (!tracker.maySkip('write', error)) throw error;
      else for (const part of [batch.slice(0, half), batch.slice(half)]) refusals.push(...(await bisect(db, part)));
    }
    await db.query('RELEASE jmskit');
    return refusals;
  }

  async function skip(db: SqlClient, { chunkItem, error }: Refusal): Promise<void> {
    await tracker.skipOrThrow('write', chunkItem, error, { ...context, db });
    if (writer.positionAfterSkip) position = writer.positionAfterSkip(position);
  }

  /** A row may refer to a later one of its chunk, so the refused items are tried again for as long as that helps. */
  async function writeAndSkip(db: SqlClient, batch: readonly ChunkItem[]): Promise<void> {
    const refusals = await bisect(db, batch);
    const refused = refusals.map(({ chunkItem }) => chunkItem);
    if (refused.length > 0 && refused.length < batch.length) return writeAndSkip(db, refused);
    for (const refusal of refusals) await skip(db, refusal);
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
    if (tracker.maySkip('write', error)) return commitWith(writeAndSkip);
    const first = chunk[0]?.line;
    const last = chunk.at(-1)?.line;
    throw first === undefined
      ? error
      : new StepError(`Lines ${first} to ${last ?? first}: ${failureText(error)}`, { cause: error });
  }
}
