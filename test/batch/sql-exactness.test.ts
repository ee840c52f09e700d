import fc from 'fast-check';
import { chunkStep, defineJob, sqlReader, sqlWriter } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { recordingClient } from '../support/clients.js';
import { DATABASES, newPool, setUp } from './subject.js';
import { LITERALS } from './sql-literals.js';

const quoted = (text) => (text === null ? 'NULL' : `'${text.replaceAll("'", "''")}'`);
const COLUMNS = Object.entries(LITERALS).flatMap(([type, literals], index) => {
  const scalar = fc.option(literals, { freq: 8 }).map((text) => `${quoted(text)}::${type}`);
  const list = fc.array(scalar, { maxLength: 3 }).map((items) => `ARRAY[${items}]::${type}[]`);
  const array = fc.oneof(
    list,
    scalar.map((item) => `ARRAY[[${item}], [${item}]]`),
    scalar.map((item) => `array_fill(${item}, ARRAY[2], ARRAY[0])`),
  );
  return [
    { name: `s${index}`, type, values: scalar },
    { name: `a${index}`, type: `${type}[]`, values: array },
  ];
});

describe.each(Object.entries(DATABASES))('on %s', (_title, open) => {
  /** Copies rows of SQL expressions, and resolves with the text of both tables and with what a processor saw. */
  async function copy(columns, rows, { process = (row) => row, remote = false } = {}) {
    const jms = remote ? recordingClient({ url: 'memory://' }) : undefined;
    const { jobs, run, schema, table } = setUp({ open, jms });
    const definition = `(id integer, ${columns.map(({ name, type }) => `${name} ${type}`)})`;
    for (const name of ['source', 'target']) await jobs.db.query(`CREATE TABLE ${table(name)} ${definition}`);
    await jobs.db.query(`INSERT INTO ${table('source')} VALUES ${rows.map((row, id) => `(${id}, ${row})`)}`);
    const seen = [];
    const job = defineJob('copy', {
      steps: () =>
        chunkStep('copy', sqlReader(`SELECT * FROM ${table('source')}`, { key: 'id' }), { size: 7, remote })
          .process((row) => seen.push(row) && process(row))
          .write(sqlWriter('target', { schema, columns: ['id', ...columns.map(({ name }) => name)] })),
    });
    if (remote) jobs.work(job);
    await jms?.start();
    expect((await run(job)).failure).toBeUndefined();
    const asText = columns.map(({ name, type }) => `${name}::text AS "${type.replaceAll('"', '')} ${name}"`);
    const textOf = async (name) => (await jobs.db.query(`SELECT ${asText} FROM ${table(name)} ORDER BY id`)).rows;
    return { source: await textOf('source'), target: await textOf('target'), seen };
  }

  test('every built-in type, and arrays of it, is copied unchanged', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(...COLUMNS.map(({ values }) => values)), { minLength: 30, maxLength: 30 }),
        async (rows) => {
          const { source, target } = await copy(COLUMNS, rows);
          expect(target).toEqual(source);
        },
      ),
      { numRuns: 3, seed: 1, endOnFailure: true },
    ));

  const columns = ['interval', 'timestamptz', 'jsonb', 'jsonb', 'numeric[]', 'point', 'bytea[]'].map((type, index) => ({
    name: `c${index}`,
    type,
  }));
  const row = [
    '30 days',
    '2026-01-31 00:00:00.123456Z',
    '{"a": 1.50, "b": 12345678901234567890}',
    'null',
    '{1.5,0.12345678901234567890}',
    '(1,2)',
    '{"\\\\x00ff"}',
  ].map(quoted);

  test.each([false, true])('a processor sees exact values, and may copy the row, with remote %s', async (remote) => {
    const { source, target, seen } = await copy(columns, [row], { process: (each) => ({ ...each }), remote });
    expect(target).toEqual(source);
    const [{ c1, c2, c4 }] = seen;
    expect([c1, c2, String(c4[1])]).toEqual([
      new Date('2026-01-31T00:00:00.123Z'),
      { a: 1.5, b: '12345678901234567890' },
      '0.12345678901234567890',
    ]);
    expect(JSON.stringify(c1)).toBe('"2026-01-31T00:00:00.123456Z"');
  });

  test('what a processor changes or makes is written as it is then', async () => {
    const process = (each) => {
      each.c1.setUTCFullYear(-43);
      each.c2.a = 2;
      return { ...each, c0: { days: -3, hours: 2 }, c3: 'text', c5: { x: 3, y: 4 }, c6: [Uint8Array.of(1)] };
    };
    const { target } = await copy(columns, [row], { process });
    expect(Object.values(target[0])).toEqual([
      '-3 days +02:00:00',
      expect.stringMatching(/^0044-01-3.*\.123.* BC$/),
      '{"a": 2, "b": "12345678901234567890"}',
      '"text"',
      '{1.5,0.12345678901234567890}',
      '(3,4)',
      '{"\\\\x01"}',
    ]);
  });

  test.each([
    ['numbers', '1, 2.0, 2.00, 3'],
    ['intervals', "interval '1 hour', '1 day', '24 hours', '2 days'"],
  ])('keys are compared as the database compares %s', async (_kind, keys) => {
    const reader = sqlReader(`SELECT unnest(ARRAY[${keys}]) AS k`, { key: 'k' });
    const { failure } = await setUp({ open }).runSteps(chunkStep('read', reader, { size: 2 }).write(() => undefined));
    expect(failure).toContain('in several rows');
  });

  test('so are those of an upsert, and a value that is too long is not cut', async () => {
    const { jobs, runSteps, schema, table } = setUp({ open });
    await jobs.db.query(`CREATE TABLE ${table('t')} (k numeric UNIQUE, v varchar(1))`);
    const writer = sqlWriter('t', { schema, columns: { k: ([k]) => k, v: ([, v]) => v }, upsertBy: 'k' });
    const items = [
      ['2.0', 'a'],
      [null, 'b'],
      ['2.00', 'c'],
      [null, 'd'],
    ];
    await runSteps(chunkStep('put', items).write(writer));
    expect((await runSteps(chunkStep('put', [[1, 'long']]).write(writer))).failure).toContain('too long');
    expect((await jobs.db.query(`SELECT string_agg(v, '' ORDER BY v) AS v FROM ${table('t')}`)).rows).toEqual([
      { v: 'bcd' },
    ]);
  });

  test('a row that violates a deferred foreign key is skipped, but not one that refers to a later row', async () => {
    const { jobs, runSteps, schema, table } = setUp({ open });
    const parent = `parent integer REFERENCES ${table('t')} DEFERRABLE INITIALLY DEFERRED`;
    await jobs.db.query(`CREATE TABLE ${table('t')} (id integer PRIMARY KEY, ${parent})`);
    const items = [
      [1, 4],
      [2, 99],
      [3, 2],
      [4, 5],
      [5, null],
    ].map(([id, parent]) => ({ id, parent }));
    const skip = { limit: 5, skipOn: (error) => error.code === '23503' };
    const { steps } = await runSteps(
      chunkStep('put', items, { skip }).write(sqlWriter('t', { schema, columns: ['id', 'parent'] })),
    );
    expect(steps).toMatchObject([{ status: 'completed', counts: { written: 3, skipped: 2 } }]);
    expect((await jobs.db.query(`SELECT id FROM ${table('t')} ORDER BY id`)).rows.map(({ id }) => id)).toEqual([
      1, 4, 5,
    ]);
  });
});

test.runIf(DATABASES.PostgreSQL)(
  "a source's forms of output change no value, but still apply to its query",
  async () => {
    const options = '-c DateStyle=SQL,DMY -c IntervalStyle=sql_standard -c extra_float_digits=0';
    const query = `SELECT timestamptz '2026-02-03 04:05:06Z' + n * interval '1 day' AS a, interval '-1 day -2 hours' AS b,
    0.1::float8 + 0.2 AS c, (date '2026-02-03' + n)::text AS d FROM generate_series(0, 1) n`;
    const { jobs, runSteps, schema, table } = setUp();
    await jobs.db.query(`CREATE TABLE ${table('t')} (a timestamptz, b interval, c float8, d text)`);
    const reader = sqlReader(query, { key: 'a', database: newPool({ options }) });
    await runSteps(chunkStep('copy', reader, { size: 1 }).write(sqlWriter('t', { schema, columns: [...'abcd'] })));
    expect((await jobs.db.query(`SELECT a, b::text, c, d FROM ${table('t')} ORDER BY a`)).rows).toEqual(
      [3, 4].map((day) => ({
        a: new Date(`2026-02-0${day}T04:05:06Z`),
        b: '-1 days -02:00:00',
        c: 0.1 + 0.2,
        d: `0${day}/02/2026`,
      })),
    );
  },
);
