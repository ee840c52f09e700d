// Wherever jmskit lends its transaction, the application's code cannot end it.
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { drizzle as drizzleOnPglite } from 'drizzle-orm/pglite';
import { chunkStep, taskStep } from 'jmskit/batch';
import { createInbox, migrate } from 'jmskit/outbox';
import { describe, expect, test } from 'vitest';
import { controllingStatements } from '../../src/database/transaction-control.js';
import { DATABASES, setUp } from '../batch/subject.js';
import { failureOf } from '../support/async.js';

const succeeds = async (execution) => (await execution).status === 'completed';

/** Each runs `work` in a lent transaction, and resolves to whether that has committed. */
const LENDERS = {
  'an inbox': async ({ schema }, database, work) => {
    await migrate(database, { schema });
    const handling = createInbox({ database, schema }).once('h', { message: { messageId: 'm' } }, work);
    return (await Promise.allSettled([handling]))[0].status === 'fulfilled';
  },
  'a writer': ({ runSteps }, _, work) => succeeds(runSteps(chunkStep('s', [1]).write((_items, { db }) => work(db)))),
  'a task': ({ runSteps }, _, work) => succeeds(runSteps(taskStep('s', ({ db }) => work(db).then(() => undefined)))),
};

describe.each(Object.entries(DATABASES))('on %s', (title, open) => {
  describe.each(Object.entries(LENDERS))('in %s', (lender, lend) => {
    async function outcomeOf(work) {
      const subject = setUp({ open });
      const stored = await subject.numbers();
      const insert = (n) => `INSERT INTO ${subject.table('numbers')} VALUES (${n})`;
      return [await lend(subject, open(), (db) => work(db, insert)), await stored()];
    }
    const inTurn = (...statements) =>
      outcomeOf(async (db, insert) => {
        for (const statement of statements)
          await db.query(typeof statement === 'number' ? insert(statement) : statement);
      });

    test.runIf(title !== 'PGlite' || lender !== 'a task')("Drizzle's transaction is a savepoint", async () => {
      const booking = (fails) => async (db, insert) => {
        const orm = title === 'PGlite' ? drizzleOnPglite({ client: db }) : drizzle(db);
        await orm.transaction((transaction) => transaction.execute(sql.raw(insert(1))));
        await failureOf(orm.transaction((inner) => inner.execute(sql.raw(insert(2))).then(() => inner.rollback())));
        if (fails) throw new Error('no');
      };
      expect([await outcomeOf(booking(true)), await outcomeOf(booking(false))]).toEqual([
        [false, []],
        [true, [1]],
      ]);
    });

    test('so is one in plain SQL, however it is spelt', async () => {
      const nested = ['/* a */ begin isolation level serializable;', 1, 'START TRANSACTION', 2, 'abort', 'END WORK'];
      expect(await inTurn(...nested, 'BEGIN', 3, 'COMMIT AND CHAIN', 4, 'ROLLBACK')).toEqual([true, [1, 3]]);
      expect(await inTurn(...nested, 'SELECT 1 / 0')).toEqual([false, []]);
      const together = (db, insert) => db.query(`BEGIN; ${insert(1)}; COMMIT; SELECT 1 / 0`);
      expect(await outcomeOf(together)).toEqual([false, []]);
    });

    test('those that begin side by side take turns, so that one rollback undoes no other', async () => {
      const book = async (db, statement, end) => {
        for (const text of ['BEGIN', statement, end]) await db.query(text);
      };
      const all = (db, insert) =>
        Promise.all(['COMMIT', 'ROLLBACK', 'COMMIT'].map((end, n) => book(db, insert(n), end)));
      expect(await outcomeOf(all)).toEqual([true, [0, 2]]);
    });

    test.each(['COMMIT', 'SELECT 1; commit', 'ROLLBACK', "PREPARE TRANSACTION 'x'"])(
      'a stray %s commits nothing',
      async (statement) => {
        expect(await inTurn(1, statement, 2)).toEqual([false, []]);
      },
    );
  });
});

test.each([
  "SELECT 'a; COMMIT', \"b; COMMIT\", E'\\'; COMMIT', $x$ $$; COMMIT $x$ -- ; COMMIT",
  'SELECT /* /* */ ; COMMIT */ CASE WHEN true THEN 1 END',
  'DO $$ BEGIN PERFORM 1; END $$',
  'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END',
  'ROLLBACK TO SAVEPOINT a; ROLLBACK WORK TO a',
  'PREPARE transaction AS SELECT 1',
])('%s controls no transaction', (text) => {
  expect(controllingStatements(text)).toBeUndefined();
  expect(controllingStatements(`${text}\n; COMMIT`).at(-1).control).toBe('commit');
});
