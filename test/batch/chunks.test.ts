import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { NonRetryableError, queue, textMessage } from 'jmskit';
import {
  chunkStep,
  csvReader,
  defineJob,
  destinationWriter,
  fileWriter,
  queueReader,
  sqlReader,
  sqlWriter,
} from 'jmskit/batch';
import { createTestBroker } from 'jmskit/testing';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { collect, gate, range } from '../support/async.js';
import { BRIEF, bodies, recordingClient, take } from '../support/clients.js';
import { DATABASES, countsOf, failing, fileWith, scratch, setUp } from './subject.js';

const ANY = () => true;
const into = (list) => (items) => void list.push(...items);

describe('processors', () => {
  test('run in a chain, filter, and keep the order when they run side by side', async () => {
    const written = [];
    const gates = range(8).map(gate);
    let running = 0;
    let most = 0;
    async function backwards(n) {
      running++;
      most = Math.max(most, running);
      if (n % 4 < 3) await gates[n + 1].opened;
      running--;
      gates[n].open();
      return n;
    }
    const step = chunkStep('chain', range(8), { size: 4 })
      .process(backwards, { concurrency: 4 })
      .process((n) => (n % 3 === 1 ? null : n))
      .process(String)
      .write(into(written));
    expect(countsOf(await setUp().runSteps(step))).toEqual({
      read: 8,
      filtered: 3,
      written: 5,
      skipped: 0,
      retries: 0,
      chunks: 2,
    });
    expect([written, most]).toEqual([['0', '2', '3', '5', '6'], 4]);
  });

  test('are retried for the errors that a predicate picks, and then skipped, with the hooks told', async () => {
    const { jobs, runSteps } = setUp();
    const written = [];
    const told = [];
    const busy = failing(2, new Error('busy'));
    const checks = {
      1: busy,
      2: failing(9, new Error('bad')),
      3: failing(9, new Error('busy')),
      4: failing(9, new NonRetryableError('busy')),
    };
    const execution = await runSteps(
      chunkStep('check', range(5), {
        retry: { initialDelay: 1, retryOn: ({ message }, phase) => message === 'busy' && phase === 'process' },
        skip: { limit: 3, skipOn: ANY },
        beforeChunk: () => told.push('before'),
        onItemError: ({ item, outcome }) => told.push(`${item} ${outcome}`),
        afterChunk: ({ written: count }) => told.push(`after ${count}`),
      })
        .process((n) => {
          checks[n]?.();
          return n;
        })
        .write(into(written)),
    );
    expect([written, countsOf(execution)]).toMatchObject([[0, 1], { skipped: 3, retries: 4, filtered: 0 }]);
    expect(told).toEqual([
      'before',
      '1 retried',
      '1 retried',
      '2 skipped',
      '3 retried',
      '3 retried',
      '3 skipped',
      '4 skipped',
      'after 2',
    ]);
    expect((await collect(jobs.listSkipped(execution.id)))[0]).toEqual({
      step: 'check',
      phase: 'process',
      item: 2,
      line: undefined,
      reason: 'bad',
    });
  });

  test('fail the step at the skip limit, which holds over restarts, and at an error that is not to be skipped', async () => {
    const { jobs, run, runSteps } = setUp();
    const errors = [];
    const file = fileWith('n\n1\nx\n2\n\ny\n3\nz\n');
    const stepWith = (skip) =>
      chunkStep('read', csvReader(file, { columns: { n: 'integer' } }), {
        size: 2,
        skip,
        onChunkError: (error) => errors.push(error.message),
      });
    const job = defineJob('limit', { steps: () => stepWith({ limit: 2, skipOn: ANY }).write(ANY) });
    for (const { id, failure } of [await run(job), await run(job)]) {
      expect(failure).toContain("The limit of 2 skipped items is reached. Line 8: The column 'n' has 'z'");
      expect(await collect(jobs.listSkipped(id))).toMatchObject([{ phase: 'read', line: 3, item: 'x' }, { line: 6 }]);
    }
    const picky = stepWith({ limit: 9, skipOn: (_, phase) => phase === 'read' }).process(({ n }) =>
      n === 3 ? failing(1)() : n,
    );
    expect([(await runSteps(picky.write(ANY))).steps[0].failure, errors]).toEqual([
      'Line 7: Not yet',
      ['Line 7: Not yet'],
    ]);
  });

  test('finish their chunk at a stop, and a restart does the rest', async () => {
    const { jobs, run } = setUp();
    const written = [];
    const stopAtFour = async (n, { executionId }) => {
      if (n === 4) await jobs.stop(executionId);
      return n;
    };
    const job = defineJob('stop', {
      steps: () => chunkStep('copy', range(9), { size: 3 }).process(stopAtFour).write(into(written)),
    });
    expect([(await run(job)).status, [...written]]).toEqual(['stopped', range(6)]);
    expect([(await run(job)).status, written]).toEqual(['completed', range(9)]);
  });
});

describe('an iterable', () => {
  async function* numbers(trip) {
    for (const n of range(7)) {
      if (n === 5) trip();
      yield n;
    }
  }
  const options = { size: 2, retry: { initialDelay: 0 } };

  test('that fails is made again by its function, and read from the checkpoint', async () => {
    const written = [];
    const trip = failing(2);
    const execution = await setUp().runSteps(chunkStep('read', () => numbers(trip), options).write(into(written)));
    expect([written, countsOf(execution).retries]).toEqual([range(7), 2]);
  });

  test('that cannot be read twice, or has shrunk, is not taken to have ended', async () => {
    const { run } = setUp();
    const spent = numbers(failing(1));
    const sources = [];
    const job = defineJob('spent', { steps: () => chunkStep('read', sources.shift(), options).write(ANY) });
    sources.push(spent, spent, [0]);
    for (const text of ['Not yet', 'has been read before', 'has 1 items, but 4 were committed'])
      expect((await run(job)).failure).toContain(text);
  });
});

describe.each(Object.entries(DATABASES))('SQL on %s', (_title, open) => {
  test('only the rows that the database refuses are skipped, and the state is that of the rest', async () => {
    const { jobs, runSteps, schema, numbers } = setUp({ open });
    const stored = await numbers('CHECK (n % 7 <> 3)');
    const insert = sqlWriter('numbers', { schema, columns: { n: (n) => n } });
    const execution = await runSteps(
      chunkStep('copy', range(20), { size: 12, skip: { limit: 3, skipOn: ({ code }) => code === '23514' } }).write(
        (items, context) => {
          context.state.count = (context.state.count ?? 0) + items.length;
          return insert.write(items, undefined, context);
        },
      ),
    );
    expect(await stored()).toEqual(range(20).filter((n) => n % 7 !== 3));
    expect(execution.steps).toMatchObject([{ state: { count: 17 }, counts: { written: 17, skipped: 3, chunks: 2 } }]);
    expect(await collect(jobs.listSkipped(execution.id))).toMatchObject(
      [3, 10, 17].map((item) => ({ item, phase: 'write', reason: expect.stringContaining(`(${item})`) })),
    );
  });

  test('a hook can record a refused row in the same database', async () => {
    const { runSteps, schema, table, numbers } = setUp({ open });
    const stored = await numbers('CHECK (n <> 2)');
    const onItemError = ({ item }, { db }) => db.query(`INSERT INTO ${table('numbers')} VALUES ($1)`, [-item]);
    await runSteps(
      chunkStep('copy', range(4), { skip: { limit: 1, skipOn: ANY }, onItemError }).write(
        sqlWriter('numbers', { schema, columns: { n: (n) => n } }),
      ),
    );
    expect(await stored()).toEqual([-2, 0, 1, 3]);
  });

  test('dates and times without a zone are read as text, so that no time zone moves them', async () => {
    const query = `SELECT date '2026-01-31' AS day, timestamp '2026-03-29 02:30:00.000001' AS "a""t",
      ARRAY[date '2026-02-01'] AS days, NULL::date AS never`;
    const written = [];
    await setUp({ open }).runSteps(chunkStep('read', sqlReader(query, { key: 'day' })).write(into(written)));
    expect(written).toEqual([
      { day: '2026-01-31', 'a"t': '2026-03-29T02:30:00.000001', days: ['2026-02-01'], never: null },
    ]);
  });

  test('a write that is retried leaves its rows once, and one that swallows a failure commits nothing', async () => {
    const { runSteps, table, numbers } = setUp({ open });
    const trip = failing(2);
    const stored = await numbers();
    const insert = (items, { db }) => db.query(`INSERT INTO ${table('numbers')} VALUES ($1)`, items);
    await runSteps(
      chunkStep('retry', [1], { retry: { initialDelay: 0 } }).write((...given) => insert(...given).then(trip)),
    );
    const { status } = await runSteps(
      chunkStep('swallow', [2]).write((...given) =>
        insert(...given).then(() => given[1].db.query('SELECT 1/0').catch(ANY)),
      ),
    );
    expect([await stored(), status]).toEqual([[1], 'failed']);
  });

  test('values go in exactly, names stay names, and an upsert keeps the last', async () => {
    const { jobs, runSteps, schema, table } = setUp({ open });
    const name = table('"a""; b"');
    const amount = '12345678901234567890.12';
    await jobs.db.query(
      `CREATE TABLE ${name} (id bigint PRIMARY KEY, "the ""sum""" numeric, at timestamptz, data bytea, more jsonb, note text)`,
    );
    const row = {
      id: 2n ** 62n,
      'the "sum"': amount,
      at: new Date(1),
      data: Uint8Array.of(0, 255),
      more: { n: [1n] },
      note: null,
    };
    const writer = sqlWriter('a"; b', { schema, columns: Object.keys(row), upsertBy: 'id' });
    await runSteps(
      chunkStep(
        'put',
        ['a', 'b', 'c', "'); --"].map((note) => ({ ...row, note })),
        { size: 2 },
      ).write(writer),
    );
    const { rows } = await jobs.db.query(
      `SELECT id::text, "the ""sum"""::text AS amount, at, encode(data, 'hex') AS data, more, note FROM ${name}`,
    );
    expect(rows).toEqual([
      { id: `${2n ** 62n}`, amount, at: new Date(1), data: '00ff', more: { n: ['1'] }, note: "'); --" },
    ]);
    expect((await runSteps(chunkStep('put', [{ id: 1 }]).write(writer))).failure).toContain(
      'no property \'the "sum"\'',
    );
  });

  test('a query is read in pages by its key, to the microsecond, and on from there after a restart', async () => {
    const { run } = setUp({ open });
    const written = [];
    const trip = failing(1);
    const query =
      "SELECT n, timestamptz '2026-01-31Z' + n / 2 * interval '1 microsecond' AS at FROM generate_series(0, $1::integer) n -- all";
    const job = defineJob('pages', {
      steps: () =>
        chunkStep('read', sqlReader(query, { key: ['at', 'n'], values: [11] }), { size: 3 })
          .process((row) => {
            if (row.n === 7) trip();
            return Object.keys(row).length === 2 && row.n;
          })
          .write(into(written)),
    });
    expect([(await run(job)).status, (await run(job)).status, written]).toEqual(['failed', 'completed', range(12)]);
  });

  test.each([
    ['n / 2', 'in several rows'],
    ['nullif(n, 5)', 'is null'],
  ])('a key of %s, which would miss rows, is refused', async (key, text) => {
    const reader = sqlReader(`SELECT ${key} AS k FROM generate_series(0, 9) n;`, { key: 'k' });
    expect((await setUp({ open }).runSteps(chunkStep('read', reader, { size: 3 }).write(ANY))).failure).toContain(text);
  });
});

test.runIf(DATABASES.PostgreSQL)('the server watches the connection of a chunk, and only for that long', async () => {
  const { runSteps, jobs } = setUp();
  const seen = [];
  const look = async ({ db }) =>
    seen.push((await db.query('SHOW tcp_keepalives_idle')).rows[0].tcp_keepalives_idle === '20');
  await runSteps(chunkStep('look', [1]).write((_, context) => look(context)));
  await look(jobs);
  expect(seen).toEqual([true, false]);
});

describe('a file', () => {
  test('that two instances write has the lines of one of them', async () => {
    const { run } = setUp();
    const file = fileWith('');
    const trips = { a: failing(1), b: failing(1) };
    const job = defineJob('export', {
      steps: ({ day }) =>
        chunkStep('write', range(3), { size: 1 })
          .process((n) => {
            if (n === 2) trips[day]();
            return day;
          })
          .write(fileWriter(file, { line: String })),
    });
    for (const day of 'aba') await run(job, { day });
    expect(readFileSync(file, 'utf8')).toBe('a\na\na\n');
  });

  test('gets the items that have come since a failure just after its renaming', async () => {
    const { run } = setUp();
    const file = fileWith('');
    const items = [1];
    const options = { exitStatus: failing(1) };
    const job = defineJob('export', { steps: () => chunkStep('write', items, options).write(fileWriter(file)) });
    expect([(await run(job)).status, readFileSync(file, 'utf8')]).toEqual(['failed', '1\n']);
    items.push(2);
    expect([(await run(job)).status, readFileSync(file, 'utf8')]).toEqual(['completed', '1\n2\n']);
  });

  test('has each item once after a failure between write and commit, and appears only when it is whole', async () => {
    const { run } = setUp();
    const file = path.join(scratch(), 'out.csv');
    const trip = failing(1);
    const items = ['plain', 'a,b', 'say "é"', 'two\nlines', ' padded'].map((text, n) => ({ n: BigInt(n), text }));
    const writer = fileWriter(file, { columns: ['n', 'text'] });
    const write = async (some, ...rest) => {
      const position = await writer.write(some, ...rest);
      if (some[0].n === 2n) trip();
      return position;
    };
    const job = defineJob('export', {
      steps: () => chunkStep('write', items, { size: 2 }).write({ ...writer, write }),
    });
    expect([(await run(job)).status, existsSync(file)]).toEqual(['failed', false]);
    expect([(await run(job)).status, readdirSync(path.dirname(file))]).toEqual(['completed', ['out.csv']]);
    expect(readFileSync(file, 'utf8')).toBe('n,text\n0,plain\n1,"a,b"\n2,"say ""é"""\n3,"two\nlines"\n4," padded"\n');
  });

  test.each([
    [[{ cents: 2n ** 64n }, 'x'], {}, '{"cents":"18446744073709551616"}\n"x"\n'],
    [[1], { line: (n) => `#${n}` }, '#1\n'],
    [[], { columns: ['a', 'b'], delimiter: ';' }, 'a;b\n'],
  ])('is written as JSON Lines, as lines of its own, or with just its header', async (items, options, expected) => {
    const file = fileWith('what was there');
    await setUp().runSteps(chunkStep('write', items).write(fileWriter(file, options)));
    expect(readFileSync(file, 'utf8')).toBe(expected);
  });

  test('may be mended after its checkpoint, and before it only with allowChanges', async () => {
    const { run } = setUp();
    const file = fileWith('n\n0\n1\n2\n3\nx\ny\n');
    const written = [];
    const jobWith = (size, allowChanges) =>
      defineJob('mend', {
        steps: () =>
          chunkStep('read', csvReader(file, { columns: { n: 'integer' }, allowChanges }), { size }).write(
            into(written),
          ),
      });
    expect((await run(jobWith(2))).failure).toContain('Line 6');
    writeFileSync(file, 'Mended\r\nN\r\n0\r\n1\r\n\r\n2\r\n3\r\n4\r\ny\r\n');
    expect((await run(jobWith(1))).failure).toContain('Line 9');
    writeFileSync(file, 'n\n9\n1\n2\n3\n4\n5\n');
    expect((await run(jobWith(3))).failure).toContain(
      'The first 5 records of the file are committed, and have changed',
    );
    expect([(await run(jobWith(3, true))).status, written.map(({ n }) => n)]).toEqual(['completed', range(6)]);
  });
});

describe('messages', () => {
  test('are read until the queue is idle, and acknowledged only after their commit', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const written = [];
    const trips = [failing(1), failing(1)];
    const { run } = setUp({ jms });
    const numbers = queue('numbers', { schema: z.number() });
    for (const payload of [...range(8), 'not one', 8]) await jms.template.convertAndSend('numbers', payload);
    // The second failure comes between a commit and its acknowledgement.
    const options = { size: 3, afterChunk: ({ written: count }) => count === 6 && trips[1]() };
    const job = defineJob('drain', {
      steps: () =>
        chunkStep('read', queueReader(numbers, { idleTimeout: 300 }), options)
          .process((n) => {
            if (n === 4) trips[0]();
            return n;
          })
          .write(into(written)),
    });
    for (const status of ['failed', 'failed', 'completed']) expect((await run(job)).status).toBe(status);
    expect([written, jms.listeners, await jms.template.receive('numbers', BRIEF)]).toEqual([range(9), [], undefined]);
    expect(jms.events.deadLetter.map(({ message }) => message.body.value)).toEqual(['not one']);
  });

  test('that were committed are passed over, however late they come again', async () => {
    const jms = recordingClient({ url: 'memory://' });
    for (const n of range(251)) await jms.template.convertAndSend('late', n, { messageId: `ID:${n}` });
    const reader = queueReader('late', { idleTimeout: 300 });
    const pages = await collect(
      reader.pages({ position: ['ID:250'], size: 50 }, { jms, signal: new AbortController().signal }),
    );
    expect(pages.flatMap(({ items }) => items)).toEqual(range(250));
  });

  test('that share an id are all read, even equal ones, and only a redelivery is passed over', async () => {
    const broker = createTestBroker();
    const jms = recordingClient({ transport: broker });
    const parts = ['a', 'b', 'c', 'c', 'c', 'd'];
    for (const part of parts) await jms.template.send('parts', textMessage(part, { messageId: 'ID:1', timestamp: 1 }));
    const items = [];
    let reconnecting;
    const reader = queueReader('parts', { idleTimeout: 300 });
    for await (const page of reader.pages({ size: 2 }, { jms, signal: new AbortController().signal })) {
      items.push(...page.items);
      if (items.length !== 2) continue;
      broker.disconnect();
      // This waits for the reader's handler too, so it cannot be awaited here.
      reconnecting = Promise.allSettled([broker.reconnect()]);
    }
    await reconnecting;
    expect(items).toEqual(parts);
  });

  test('that are equal in everything are not passed over after a restart', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const twin = textMessage('x', { messageId: 'ID:1', timestamp: 1 });
    const pagesFrom = async (position) => {
      for (const message of [twin, twin]) await jms.template.send('twins', message);
      const context = { jms, signal: new AbortController().signal };
      return collect(queueReader('twins', { idleTimeout: 300 }).pages({ position, size: 2 }, context));
    };
    const later = await pagesFrom((await pagesFrom()).at(-1).position);
    expect(later.flatMap(({ items }) => items)).toEqual(['x', 'x']);
  });

  test('keep their ids when one before them is skipped', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const writer = destinationWriter(queue('out', { schema: z.string() }));
    await setUp({ jms }).runSteps(
      chunkStep('send', ['a', 1, 'b', 'c'], { skip: { limit: 1, skipOn: ANY } }).write(writer),
    );
    const sent = await collect(jms.template.browse('out'));
    expect([sent.length > 3, new Set(sent.map(({ messageId }) => messageId)).size]).toEqual([true, 3]);
  });

  test('are sent with ids that a repeated chunk keeps, and another instance does not', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const trip = failing(1);
    const { run } = setUp({ jms });
    const writer = destinationWriter('out', { sendOptions: (text) => ({ groupId: text }) });
    const write = async (...given) => {
      const position = await writer.write(...given);
      trip();
      return position;
    };
    const job = defineJob('send', { steps: () => chunkStep('send', ['a', 'a']).write({ write }) });
    for (const n of [1, 1, 2]) await run(job, { n });
    const messages = await take((options) => jms.template.receive('out', options), 6);
    const ids = messages.map(({ messageId }) => messageId);
    expect([bodies(messages).join(''), messages[0].groupId, ids.map((id) => ids.indexOf(id))]).toEqual([
      'aaaaaa',
      'a',
      [0, 1, 0, 1, 4, 5],
    ]);
  });
});
