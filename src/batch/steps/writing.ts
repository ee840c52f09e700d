import type { SqlClient } from '../../database/client.js';
import { failureText } from '../failure.js';
import type { Writer } from './api.js';
import type { StepRun } from './run.js';
import type { Row, Tally } from './tally.js';

/**
 * Writes a chunk and its checkpoint in one transaction. Where the writer's error may be skipped, it halves the chunk
 * until it has found the items to blame.
 */
export async function commitRows(
  rows: readonly Row[],
  readerPosition: unknown,
  writer: Writer<unknown>,
  { context, ledger }: StepRun,
  tally: Tally,
): Promise<void> {
  const earlierSkips = tally.skips.length;
  const restoreState = ledger.markState();
  let position: unknown;
  let refusal = undefined as { readonly error: unknown } | undefined;

  async function write(db: SqlClient, some: readonly Row[]): Promise<void> {
    try {
      if (some.length > 0)
        position = await writer.write(
          some.map(({ item }) => item),
          position,
          { ...context, db },
        );
      tally.counts.written += some.length;
    } catch (error) {
      refusal = { error };
      throw error;
    }
  }

  async function sift(db: SqlClient, some: readonly Row[]): Promise<void> {
    const restore = ledger.markState();
    await db.query('SAVEPOINT jmskit');
    try {
      await write(db, some);
    } catch (error) {
      await db.query('ROLLBACK TO jmskit');
      restore();
      const half = some.length >> 1;
      if (half === 0) {
        await tally.skipOrThrow('write', some[0] as Row, error, { ...context, db });
        if (writer.passOver) position = writer.passOver(position);
      } else if (!tally.maySkip('write', error)) throw error;
      else for (const part of [some.slice(0, half), some.slice(half)]) await sift(db, part);
    }
    await db.query('RELEASE jmskit');
  }

  const commitWith = (fill: typeof write) =>
    tally.retrying('write', async () => {
      [position, refusal, tally.counts.written, tally.skips.length] = [
        ledger.positions.writer,
        undefined,
        0,
        earlierSkips,
      ];
      try {
        await ledger.commit(async (db) => {
          await fill(db, rows);
          return { ...tally.entry, positions: { reader: readerPosition, writer: position } };
        });
      } catch (error) {
        restoreState();
        throw error;
      }
    });

  tally.counts.chunks = 1;
  try {
    await commitWith(write);
  } catch (error) {
    if (refusal === undefined) throw error;
    if (tally.maySkip('write', error)) return commitWith(sift);
    const first = rows[0]?.line;
    const last = rows.at(-1)?.line;
    throw first === undefined
      ? error
      : new Error(`Lines ${first} to ${last ?? first}: ${failureText(error)}`, { cause: error });
  }
}
