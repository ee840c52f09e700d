import { randomUUID } from 'node:crypto';
import { createInbox, createOutbox, createRelay, migrate } from 'jmskit/outbox';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { failureOf, until } from '../support/async.js';
import { PATIENT, recordingClient } from '../support/clients.js';
import { ORMS } from './orms.js';

const connectionString = inject('databaseUrl');
const NO = new Error('no');
const delivery = (messageId) => ({ message: { messageId } });

describe.runIf(connectionString).each(Object.entries(ORMS))('with %s', (name, orm) => {
  const { transact, execute, nest = transact } = orm;
  const pool = new pg.Pool({ connectionString });
  let database;
  beforeAll(async () => {
    database = await orm.open(connectionString);
  });
  afterAll(() => Promise.all([orm.close(database), pool.end()]));

  async function setUp() {
    const schema = `a ? $1 :b ${randomUUID()}`;
    await migrate(database, { schema });
    await pool.query(`CREATE TABLE "${schema}".ledger (n integer)`);
    const rowsIn = async (table) => (await pool.query(`SELECT * FROM "${schema}".${table}`)).rows;
    return {
      schema,
      rowsIn,
      outbox: createOutbox({ schema }),
      inbox: createInbox({ database, schema }),
      book: (transaction, n) => execute(transaction, `INSERT INTO "${schema}".ledger VALUES (${n})`),
      booked: async () => (await rowsIn('ledger')).map(({ n }) => n),
    };
  }

  test('a message commits and rolls back with the transaction, and the relay runs on the same client', async () => {
    const { schema, outbox, book, booked, rowsIn } = await setUp();
    const send = (n, destination, end) =>
      transact(database, async (transaction) => {
        await book(transaction, n);
        await outbox.convertAndSend(transaction, destination, { n }, { groupId: 'g' });
        end?.();
      });
    const refuse = () => {
      throw NO;
    };
    expect(await failureOf(send(1, 'q', refuse))).toBe(NO);
    await send(2, 'q');
    await send(3, { kind: 'queue', name: 'gone', temporary: true });
    expect([await booked(), (await rowsIn('jmskit_outbox')).length]).toEqual([[2, 3], 2]);

    const url = `memory://${randomUUID()}`;
    const { template } = recordingClient({ url });
    const logger = { warn: () => undefined, error: () => undefined };
    const relay = createRelay({ database, schema, url, logger, retry: { maxAttempts: 2, initialDelay: 1 } });
    onTestFinished(() => relay.stop());
    await relay.start();
    expect(await template.receiveAndConvert('q', PATIENT)).toEqual({ n: 2 });
    await until(() => relay.listParked()).toMatchObject([{ attempts: 2, destination: { name: 'gone' } }]);
    expect(await relay.retryParked()).toBe(1);
  });

  test('the client itself is refused for a send, and missing tables are named', async () => {
    const outbox = createOutbox({ schema: 'public_without_tables' });
    expect((await failureOf(outbox.convertAndSend(database, 'q', 1))).message).toContain('outside your transaction');
    const sending = transact(database, (transaction) => outbox.convertAndSend(transaction, 'q', 1));
    expect((await failureOf(sending)).message).toContain('migrate()');
  });

  test("an inbox's handler gets the ORM's transaction, and has one effect", async () => {
    const { inbox, outbox, book, booked, rowsIn } = await setUp();
    const handle = (n, fails) =>
      inbox.once('h', delivery('m'), async (transaction) => {
        await (nest ? nest(transaction, (inner) => book(inner, n)) : book(transaction, n));
        await outbox.convertAndSend(transaction, 'q', n);
        if (fails) throw NO;
        return [n];
      });
    expect(await failureOf(handle(1, true))).toBe(NO);
    expect([await handle(2), await handle(3)]).toEqual([[2], undefined]);
    expect([await booked(), (await rowsIn('jmskit_outbox')).length]).toEqual([[2], 1]);
  });

  test.runIf(name === 'Knex').each(['commit', 'rollback'])('a handler that calls %s() fails', async (end) => {
    const { inbox, book, booked } = await setUp();
    await failureOf(
      inbox.once('h', delivery('m'), (transaction) => book(transaction, 1).then(() => transaction[end]())),
    );
    expect(await booked()).toEqual([]);
  });

  test.each(['COMMIT', 'ROLLBACK', 'SELECT 1 / 0'])('a handler that runs %s commits nothing', async (statement) => {
    const { inbox, book, booked, rowsIn } = await setUp();
    await failureOf(
      inbox.once('h', delivery('m'), async (transaction) => {
        await book(transaction, 1);
        await Promise.allSettled([execute(transaction, statement)]);
      }),
    );
    expect([await booked(), await rowsIn('jmskit_inbox')]).toEqual([[], []]);
  });
});
