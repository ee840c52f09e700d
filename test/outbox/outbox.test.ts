import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { PGlite } from '@electric-sql/pglite';
import fc from 'fast-check';
import { JmsError, SendError, asDouble, bytesMessage, mapMessage, queue, textMessage, topic } from 'jmskit';
import { memory } from 'jmskit/memory';
import { createInbox, createOutbox, createRelay, migrate } from 'jmskit/outbox';
import pg from 'pg';
import { afterAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, numerically, range, thrownBy, until } from '../support/async.js';
import { BRIEF, PATIENT, bodies, recordingClient, take, unique } from '../support/clients.js';

const connectionString = inject('databaseUrl');
const QUICK_RETRY = { maxAttempts: 3, initialDelay: 10 };
const NO = new Error('no');

function newPool(options) {
  return new pg.Pool({ connectionString, ...options }).on('error', () => undefined);
}

async function transactOn(pool, work) {
  const client = await pool.connect();
  try {
    await client.query('BEGIN');
    const result = await work(client);
    await client.query('COMMIT');
    return result;
  } finally {
    await client.query('ROLLBACK');
    client.release();
  }
}

const embedded = new PGlite();
const pool = newPool();
afterAll(() => Promise.all([embedded.close(), pool.end()]));

const DATABASES = {
  PGlite: { database: embedded, transact: (work) => embedded.transaction(work) },
  ...(connectionString && { PostgreSQL: { database: pool, transact: (work) => transactOn(pool, work) } }),
};

/** The embedded broker, where `before` can hold or fail each send. `cut` ends the sender's connection. */
function watched(name, before) {
  const transport = memory({ name });
  return {
    async connect(options, deadline) {
      const connection = await transport.connect(options, deadline);
      const openSession = connection.openSession.bind(connection);
      const cut = () => {
        const loss = new JmsError('CONNECTION_LOST', 'It was cut.');
        options.onLost(loss);
        throw new SendError('unknown', loss);
      };
      connection.openSession = async (mode) => {
        const session = await openSession(mode);
        const send = session.send.bind(session);
        session.send = async (destination, message, ...rest) => {
          await before(message.body.value, { destination, cut });
          return send(destination, message, ...rest);
        };
        return session;
      };
      return connection;
    },
  };
}

const failing = (code) => Promise.reject(new SendError('failed', new JmsError(code, 'Not\0 this one.')));

/** Tables and a broker for one test. The schema's name shows that it stays a name. */
async function setUp({ database, transact }) {
  const schema = `a "b"; é ${randomUUID()}`;
  const broker = randomUUID();
  const name = unique();
  await migrate(database, { schema });
  const outbox = createOutbox({ schema });
  const jms = recordingClient({ url: `memory://${broker}` });
  const table = (suffix) => `"${schema.replaceAll('"', '""')}".${suffix}`;
  return {
    ...{ schema, outbox, jms, name, table },
    count: async (suffix) => (await database.query(`SELECT count(*)::int AS n FROM ${table(suffix)}`)).rows[0].n,
    store: (payloads, optionsFor = () => ({}), destination = name) =>
      transact(async (db) => {
        for (const payload of payloads) await outbox.convertAndSend(db, destination, payload, optionsFor(payload));
      }),
    received: async (count, from = name) => bodies(await take((options) => jms.template.receive(from, options), count)),
    async startRelay(options, before = () => undefined) {
      const relay = createRelay({
        database,
        schema,
        transport: watched(broker, before),
        retry: QUICK_RETRY,
        ...options,
      });
      const events = { published: [], refused: [], parked: [], interrupted: [] };
      for (const [event, list] of Object.entries(events)) relay.on(event, (each) => list.push(each));
      onTestFinished(() => relay.stop({ timeout: 1_000 }));
      await relay.start();
      return Object.assign(relay, { events });
    },
  };
}

const byFirstLetter = (text) => ({ groupId: text[0] });

describe.each(Object.entries(DATABASES))('on %s', (_title, given) => {
  const { database, transact } = given;

  describe('the outbox', () => {
    test('publishes if and only if the transaction commits, woken by its notification', async () => {
      const { outbox, jms, name, startRelay, count } = await setUp(given);
      const relay = await startRelay({ pollInterval: 3_600_000 });
      await failureOf(transact((db) => outbox.convertAndSend(db, name, 'dropped').then(() => Promise.reject(NO))));
      const { messageId } = await transact(async (db) => {
        const result = await outbox.convertAndSend(db, name, 'kept');
        expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
        return result;
      });
      expect(await jms.template.receive(name, PATIENT)).toMatchObject({ messageId, body: { value: 'kept' } });
      await until(() => relay.events.published).toEqual([{ count: 1 }]);
      expect([await jms.template.receive(name, BRIEF), await count('jmskit_outbox')]).toEqual([undefined, 0]);
    });

    test('is polled where nothing notifies', async () => {
      const { schema, name, startRelay, received } = await setUp(given);
      await startRelay({ pollInterval: 20, database: { query: (...query) => database.query(...query) } });
      await transact((db) => createOutbox({ schema, notify: false }).convertAndSend(db, name, 'x'));
      expect(await received(1)).toEqual(['x']);
    });

    test('gives the broker what a template would', async () => {
      const { outbox, jms, startRelay } = await setUp(given);
      await startRelay();
      const text = fc.string({ unit: 'binary' }).map((each) => `${each}\0'"\\`);
      const value = fc.oneof(
        text,
        fc.double(),
        fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
        fc.boolean(),
        fc.constantFrom(null, -0, asDouble(1)),
      );
      const headers = fc.record({
        groupId: text,
        correlationId: text,
        replyTo: fc.constant(topic('t')),
        properties: fc.record({ a: value, b: value }),
      });
      const message = fc.oneof(
        fc.tuple(text, headers).map((each) => textMessage(...each)),
        fc.tuple(fc.uint8Array(), headers).map((each) => bytesMessage(...each)),
        fc.tuple(fc.record({ k: value, bytes: fc.uint8Array() }), headers).map((each) => mapMessage(...each)),
      );
      const check = async (each) => {
        const name = unique("é'");
        const stamped = { ...each, messageId: 'id', timestamp: 1 };
        await jms.template.send(name, stamped);
        await transact((db) => outbox.send(db, name, stamped));
        const [direct, relayed] = await take((options) => jms.template.receive(name, options), 2);
        expect(relayed).toEqual(direct);
      };
      await fc.assert(fc.asyncProperty(message, check), { numRuns: 40 });
    });

    test('validates, and runs middleware, when the message is stored', async () => {
      const { schema, jms, name, startRelay, count } = await setUp(given);
      const stamp = { send: ({ message }, next) => next({ ...message, type: 'stamped' }) };
      const outbox = createOutbox({ schema, middleware: [stamp] });
      const numbers = queue(name, { schema: z.number() });
      await transact(async (db) => {
        expect(await failureOf(outbox.convertAndSend(db, numbers, { n: 1 }))).toMatchObject({
          code: 'VALIDATION_FAILED',
        });
        await outbox.convertAndSend(db, numbers, 1);
      });
      expect(await count('jmskit_outbox')).toBe(1);
      await startRelay();
      expect(await jms.template.receive(name, PATIENT)).toMatchObject({ type: 'stamped' });
    });

    test('publishes the rows of its first format', async () => {
      const { jms, table, startRelay } = await setUp(given);
      await database.query(`INSERT INTO ${table('jmskit_outbox')} (lane, destination_kind, destination, is_temporary, group_key, message)
        VALUES (7, 'queue', 'old', false, 'ab', '{"body":{"kind":"bytes","value":{"base64":"AP8="}},"properties":{"n":{"long":"9007199254740993"}},"messageId":"ID:1","groupId":"g","timestamp":1,"priority":4,"persistent":true}')`);
      await startRelay();
      expect(await jms.template.receive('old', PATIENT)).toMatchObject({
        ...{ messageId: 'ID:1', groupId: 'g', timestamp: 1 },
        body: { value: Uint8Array.of(0, 255) },
        properties: { n: 9007199254740993n },
      });
    });
  });

  describe('the relay', () => {
    test('keeps each group in order, and publishes each message once, with three at work', async () => {
      const { store, startRelay, received, jms, name } = await setUp(given);
      const groupOf = (n) => (n % 2 === 0 ? 0 : n % 60);
      await store(range(600), (n) => ({ groupId: `${groupOf(n)}` }));
      const relays = await Promise.all(
        range(3).map(() => startRelay({ batch: { size: 40 }, pollInterval: 10 }, () => setTimeout(1))),
      );
      const numbers = (await received(600)).map(Number);
      const byGroup = (list) => range(60).map((group) => list.filter((n) => groupOf(n) === group));
      expect(byGroup(numbers)).toEqual(byGroup(range(600)));
      expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
      expect(relays.flatMap(({ events }) => events.interrupted)).toEqual([]);
    });

    test('publishes nothing that it read ahead before a refused message of the same group', async () => {
      const { store, startRelay, received } = await setUp(given);
      const group = range(30).map((n) => `a${n}`);
      await store(group, byFirstLetter);
      let refusals = 0;
      await startRelay({ batch: { size: 4 } }, (text) => {
        if (text !== 'a9') return false;
        refusals++;
        return refusals <= 2 && failing('BROKER_REFUSED');
      });
      expect([await received(30), refusals]).toEqual([group, 3]);
    });

    test.each([3, 20])(
      'holds a group of %i behind a refused message until it is parked, and no other',
      async (length) => {
        const { store, startRelay, received, name } = await setUp(given);
        const group = range(length).map((n) => `a${n}`);
        const lastTry = gate();
        await store([...group, 'b0'], byFirstLetter);
        let isRefusing = true;
        const refuse = async (text) => {
          if (text !== 'a1' || !isRefusing) return;
          if (relay?.events.refused.length === 2) await lastTry.opened;
          await failing('BROKER_REFUSED');
        };
        let relay = undefined;
        relay = await startRelay({}, refuse);
        expect((await received(2)).sort()).toEqual(['a0', 'b0']);
        await until(() => relay.events.refused.map(({ attempts }) => attempts)).toEqual([1, 2]);
        lastTry.open();
        expect(await received(length - 2)).toEqual(group.slice(2));

        const parked = {
          destination: queue(name),
          message: { body: { value: 'a1' } },
          attempts: 3,
          reason: expect.stringContaining('this one'),
        };
        expect([relay.events.parked, await relay.listParked()]).toMatchObject([[parked], [parked]]);
        isRefusing = false;
        expect(await relay.retryParked({ ids: ['0'] })).toBe(0);
        expect(await relay.retryParked()).toBe(1);
        expect([await received(1), await relay.listParked()]).toEqual([['a1'], []]);
      },
    );

    test('goes on with the rest of a lane while a refused message waits', async () => {
      const { store, startRelay, received } = await setUp(given);
      await store(['bad', 'bad', 'good']);
      await startRelay(
        { batch: { size: 1 }, retry: { initialDelay: 60_000 } },
        (text) => text === 'bad' && failing('NOT_AUTHORIZED'),
      );
      expect(await received(1)).toEqual(['good']);
    });

    test('parks a message that ends the connection, and none of its neighbours', async () => {
      const { store, startRelay, received } = await setUp(given);
      await store(['a', 'fatal', 'b']);
      const relay = await startRelay({}, (text, { cut }) => text === 'fatal' && cut());
      await until(() => relay.events.parked).toMatchObject([{ message: { body: { value: 'fatal' } } }]);
      expect((await received(2)).sort()).toEqual(['a', 'b']);
      expect(relay.events.interrupted[0]).toMatchObject({ side: 'broker' });
    });

    test.each([
      ['repeated disconnects', (sends, cut) => sends <= 7 && cut()],
      ['a link that fails at every second message', (sends, cut) => sends <= 12 && sends % 2 === 1 && cut()],
      ['a missing permission', (sends) => sends <= 4 && failing('NOT_AUTHORIZED')],
    ])('uses no attempt for %s, and keeps the order', async (_outage, disturb) => {
      const { store, startRelay, received } = await setUp(given);
      await store(['a1', 'a2', 'a3'], byFirstLetter);
      let sends = 0;
      const relay = await startRelay({ retry: { maxAttempts: 1, initialDelay: 1 } }, (_text, { cut }) => {
        sends++;
        return disturb(sends, cut);
      });
      expect(await received(3)).toEqual(['a1', 'a2', 'a3']);
      expect(relay.events).toMatchObject({ refused: [], parked: [] });
    });

    test('parks mandatory messages that no subscription takes, also those of a long group', async () => {
      const { store, startRelay } = await setUp(given);
      await store(range(8).map(String), () => ({ mandatory: true, groupId: 'one' }), topic(unique()));
      const relay = await startRelay();
      await until(() => relay.events.parked).toMatchObject(range(8).map(() => ({ error: { code: 'NOT_FOUND' } })));
      expect(relay.events.published).toEqual([]);
    });

    test('parks a damaged row', async () => {
      const { store, startRelay, received, table } = await setUp(given);
      await store(['a0', 'a1'], byFirstLetter);
      await database.query(`UPDATE ${table('jmskit_outbox')} SET message = '{' WHERE id = 1`);
      const relay = await startRelay();
      expect(await received(1)).toEqual(['a1']);
      expect(await relay.listParked()).toMatchObject([
        { id: '1', message: undefined, reason: expect.stringContaining('Row 1') },
      ]);
    });

    test('parks nothing for a queue that is full, and serves the others meanwhile', async () => {
      const { store, startRelay, received } = await setUp(given);
      const full = unique();
      await store(['waits'], undefined, full);
      let isFull = true;
      const relay = await startRelay(
        { pollInterval: 50, retry: { maxAttempts: 1 } },
        (text) => isFull && text === 'waits' && failing('TIMEOUT'),
      );
      await until(() => relay.events.interrupted.length).toBeGreaterThan(0);
      await store(['other']);
      expect(await received(1)).toEqual(['other']);
      isFull = false;
      expect([await received(1, full), relay.events.parked]).toEqual([['waits'], []]);
    });

    test('keeps its lanes while the broker is slow, and loses them when it has lost the database', async () => {
      const { store, startRelay, received } = await setUp(given);
      const sent = [];
      const stuck = gate();
      await store(['a0', 'a1'], byFirstLetter);
      let isCutOff = false;
      const flaky = { query: (...query) => (isCutOff ? Promise.reject(NO) : database.query(...query)) };
      const slow = await startRelay({ lease: 3_000, database: flaky }, (text) => {
        sent.push(`slow ${text}`);
        return stuck.opened;
      });
      await until(() => sent).toEqual(['slow a0']);
      await startRelay({ pollInterval: 20 }, (text) => void sent.push(text));
      await setTimeout(3_500);
      expect(sent).toEqual(['slow a0']);
      isCutOff = true;
      expect(await received(2)).toEqual(['a0', 'a1']);
      stuck.open();
      await until(() => slow.events.interrupted[0]).toMatchObject({ side: 'database' });
      expect(sent).toEqual(['slow a0', 'a0', 'a1']);
    });
  });

  describe('the inbox', () => {
    async function withLedger(options) {
      const setting = await setUp(given);
      const ledger = setting.table('ledger');
      await database.query(`CREATE TABLE ${ledger} (n int)`);
      return {
        ...setting,
        inbox: createInbox({ database, schema: setting.schema, ...options }),
        book: (db, n) => db.query(`INSERT INTO ${ledger} VALUES ($1)`, [n]).then(() => undefined),
        booked: async () => (await database.query(`SELECT n FROM ${ledger}`)).rows.map(({ n }) => n).sort(numerically),
      };
    }
    const delivery = (messageId) => ({ message: { ...textMessage('x'), messageId, destination: queue('q') } });

    test('gives duplicates one effect, even side by side, and a failed attempt none', async () => {
      const { inbox, jms, name, book, booked } = await withLedger();
      const handle = async (n, { db, attempt }) => {
        await book(db, n);
        if (n % 3 === 0 && attempt === 1) throw NO;
      };
      let done = 0;
      const handler = inbox.handler('ledger', handle);
      const handleAndCount = async (...call) => {
        await handler(...call);
        done++;
      };
      jms.listen(name, handleAndCount, { concurrency: 6, retry: QUICK_RETRY });
      for (const n of range(10))
        for (const messageId of [`m${n}`, `m${n}`, `m${n}`]) await jms.template.convertAndSend(name, n, { messageId });
      await jms.start();
      await until(() => done).toBe(30);
      expect(await booked()).toEqual(range(10));
    });

    test("lets a handler's error reach the listener's log with its stack", async () => {
      const { inbox } = await withLedger();
      const log = [];
      const logger = { warn: (line) => log.push(line), error: (line) => log.push(line) };
      const jms = recordingClient({ url: 'memory://', logger });
      const faultyHandler = (order) => order.customer.name;
      jms.listen('orders', inbox.handler('faulty', faultyHandler), { retry: { maxAttempts: 1 } });
      await jms.template.convertAndSend('orders', {});
      await jms.start();
      await until(() => log).toContainEqual(expect.stringMatching(/\n {2}TypeError: .*\n +at faultyHandler /));
    });

    test('keeps handlers of different names apart, and takes any key', async () => {
      const { inbox } = await withLedger();
      const keys = ['a', 'a\0', 'a'.repeat(10_000), '\ud800', '\ud801', 7, 2n ** 70n];
      const run = (name) =>
        Promise.all(keys.map((key) => inbox.once(name, { ...delivery(undefined), key }, () => 'ran')));
      expect([await run('one'), await run('two'), await run('one')]).toEqual(
        ['ran', 'ran', undefined].map((each) => keys.map(() => each)),
      );
    });

    test('names a message without an id, and a key that is missing, as not worth a retry', async () => {
      const { inbox } = await withLedger();
      const refusal = (text) => ({ code: 'NON_RETRYABLE', message: expect.stringContaining(text) });
      expect(await failureOf(inbox.once('h', delivery(undefined), () => 1))).toMatchObject(refusal('has no id'));
      const handler = inbox.handler('h', () => 1, { key: ({ missing }) => missing });
      expect(await failureOf(handler({}, delivery('id')))).toMatchObject(refusal('undefined'));
    });

    test.each([
      [
        'swallows a failed statement',
        (db) => db.query('SELECT 1 / 0').catch(() => undefined),
        'TRANSACTION_ROLLED_BACK',
      ],
      ['rolls back', (db) => db.query('ROLLBACK'), 'TRANSACTION_ROLLED_BACK'],
      ['is aborted', (_db, abort) => abort.abort(), 'ABORTED'],
    ])('records nothing for a handler that %s', async (_what, spoil, code) => {
      const { inbox, book, booked } = await withLedger();
      const abort = new AbortController();
      const spoiled = inbox.once('h', { ...delivery('m'), signal: abort.signal }, (db) =>
        book(db, 1).then(() => spoil(db, abort)),
      );
      expect(await failureOf(spoiled)).toMatchObject({ code });
      await inbox.once('h', delivery('m'), (db) => book(db, 2));
      expect(await booked()).toEqual([2]);
    });

    test("prunes a handler's old ids as it works", async () => {
      const { inbox, table, count } = await withLedger({ retention: 3_600_000 });
      await database.query(`INSERT INTO ${table('jmskit_inbox')} SELECT 'h', n, now() - interval '2 hours' FROM generate_series(1, 1500) n
        UNION ALL VALUES ('h', 0, now() - interval '30 minutes'), ('other', 0, now() - interval '2 hours')`);
      for (const id of ['a', 'b']) await inbox.once('h', delivery(id), () => undefined);
      expect(await count('jmskit_inbox')).toBe(4);
    });
  });

  describe('the tables', () => {
    test('are named when they are missing, or newer than this release', async () => {
      const { schema: newer, table } = await setUp(given);
      await database.query(`UPDATE ${table('jmskit_versions')} SET version = 99`);
      const message = { messageId: 'm', destination: queue('q') };
      for (const [schema, text] of [
        ['none', 'Run migrate()'],
        [newer, 'version 99'],
      ]) {
        const calls = [
          () => transact((db) => createOutbox({ schema }).convertAndSend(db, 'q', 'x')),
          () => createRelay({ database, schema, url: 'memory://' }).start(),
          () => createInbox({ database, schema }).once('h', { message }, () => 1),
          ...(schema === newer ? [() => migrate(database, { schema })] : []),
        ];
        for (const call of calls)
          expect(await failureOf(call())).toMatchObject({
            code: 'ILLEGAL_STATE',
            message: expect.stringContaining(text),
          });
      }
    });

    test('keep their rows when the migration runs again', async () => {
      const { schema, store, count } = await setUp(given);
      await store(['x']);
      await migrate(database, { schema });
      expect(await count('jmskit_outbox')).toBe(1);
    });
  });
});

test('a relay that shares its connection publishes nothing of a transaction that is open on it', async () => {
  const { outbox, jms, name, startRelay, store, received } = await setUp(DATABASES.PGlite);
  await startRelay({ pollInterval: 10 });
  await embedded.query('BEGIN');
  await outbox.convertAndSend(embedded, name, 'dropped');
  const early = await jms.template.receive(name, BRIEF);
  await embedded.query('ROLLBACK');
  await store(['kept']);
  expect([early, await received(1)]).toEqual([undefined, ['kept']]);
});

test.each([
  [() => createOutbox({ table: 'x' }), 'schema'],
  [() => createOutbox({ middleware: [1] }), 'middleware'],
  [() => createInbox(), 'database'],
  [() => createInbox({ database: embedded }).handler(() => 1), 'name'],
  [() => createRelay({ url: 'memory://' }), 'database'],
  [() => createRelay({ database: embedded }), 'url'],
])('a wrong option is named: %#', (create, name) => {
  expect(thrownBy(create)).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(name) });
});

describe.runIf(connectionString)('on a server', () => {
  test.each(['read committed', 'serializable'])('six connections migrate at once, at the level %s', async (level) => {
    const own = newPool({ options: `-c default_transaction_isolation=${level.replace(' ', '\\ ')}` });
    const schema = randomUUID();
    onTestFinished(() => own.end());
    await Promise.all(range(6).map(() => migrate(own, { schema })));
    expect((await own.query(`SELECT * FROM "${schema}".jmskit_versions`)).rows).toEqual([
      { component: 'outbox', version: 1 },
    ]);
  });

  test('a pool is refused for a send, which would be outside the transaction', async () => {
    expect((await failureOf(createOutbox().convertAndSend(pool, 'q', 'x'))).message).toContain('BEGIN');
  });

  test('a row that is committed after a later one is not passed over', async () => {
    const { outbox, name, store, startRelay, received } = await setUp(DATABASES.PostgreSQL);
    const { transact } = DATABASES.PostgreSQL;
    await startRelay();
    await transact(async (db) => {
      await outbox.convertAndSend(db, name, 'slow');
      await store(['quick']);
      expect(await received(1)).toEqual(['quick']);
    });
    expect(await received(1)).toEqual(['slow']);
  });

  test('relay and inbox outlast the loss of their connections, and the relay listens again', async () => {
    const { schema, store, startRelay, received } = await setUp(DATABASES.PostgreSQL);
    // This pool has no listener for its errors, as in the manual.
    const own = new pg.Pool({ connectionString, application_name: randomUUID() });
    onTestFinished(() => own.end());
    const relay = await startRelay({ database: own, pollInterval: 3_600_000 });
    const ours = (what, where = 'true') =>
      pool.query(`SELECT ${what} FROM pg_stat_activity WHERE application_name = $1 AND ${where}`, [
        own.options.application_name,
      ]);
    await until(async () => (await ours('pid', "query LIKE 'LISTEN%'")).rowCount).toBe(1);
    const inbox = createInbox({ database: own, schema });
    const context = { message: { messageId: 'm' } };
    await failureOf(inbox.once('h', context, () => ours('pg_terminate_backend(pid)').then(() => setTimeout(100))));
    await until(() => relay.events.interrupted[0]).toMatchObject({ side: 'database' });
    await store(['x']);
    expect([await received(1), await inbox.once('h', context, () => 'ran')]).toEqual([['x'], 'ran']);
  });

  test.each([
    ['one connection', () => new pg.Client({ connectionString }), 3_600_000],
    ['a pool of one', () => newPool({ max: 1 }), 20],
  ])('%s serves a migration, an inbox and a relay', async (_kind, create, pollInterval) => {
    const database = create();
    if (database instanceof pg.Client) await database.connect();
    onTestFinished(() => database.end());
    const { schema, outbox, name, startRelay, received } = await setUp({ database });
    await startRelay({ pollInterval });
    const inbox = createInbox({ database, schema });
    const forward = (messageId) =>
      inbox.once('h', { message: { messageId } }, (db) => outbox.convertAndSend(db, name, messageId));
    await Promise.all(['a', 'a', 'b'].map(forward));
    expect(await received(2)).toEqual(['a', 'b']);
  });
});
