// The payments example and the command line, in processes that are killed.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, inject, onTestFinished, test } from 'vitest';
import { TARGETS } from '../brokers/catalog.js';
import { BrokerServer } from '../brokers/server.js';
import { range } from '../support/async.js';
import { connectionString, fileWith, newPool, scratch } from './subject.js';

const compiled = (file) => path.join(inject('compiled'), 'dist', file);
const eventually = (read) => expect.poll(read, { timeout: 60_000, interval: 5 });

function start(program, args, env) {
  const child = spawn(process.execPath, [compiled(program), ...args], { env });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { out: '', err: '' };
  child.stdout.on('data', (chunk) => {
    output.out += chunk;
  });
  child.stderr.on('data', (chunk) => {
    output.err += chunk;
  });
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  const kill = (signal = 'SIGKILL') => {
    child.kill(signal);
    return ended;
  };
  return { output, ended, kill };
}

const payments = (args, env = {}) => start('examples/payments/main.js', args, env);

/** Every amount is 2.50, but for a cent that goes back and forth. */
const rows = (count) =>
  `id,payer,payee,amount\n${range(count)
    .map((n) => `${n},p${n % 7},q${n % 5},2.${n % 2 ? 49 : 51}\n`)
    .join('')}`;
const totalOf = (count) => `${count} payments, total ${count * 2.5}.00\n`;

const COUNT = 100_000;

/**
 * A database of its own. Its table has no key, so that a second write would show. The last payment waits for
 * `letFinish()`, so that no run ends before it is killed.
 */
async function bank() {
  const name = `bank_${randomUUID().slice(0, 8)}`;
  await newPool().query(`CREATE DATABASE ${name}`);
  const url = connectionString.replace(/postgres$/, name);
  const pool = newPool({ connectionString: url });
  await pool.query(`CREATE TABLE payments (id text, payer text, payee text, amount numeric(20, 2),
    CHECK (CASE WHEN id = '${COUNT - 1}' THEN pg_advisory_xact_lock_shared(1)::text = '' END))`);
  const holder = await pool.connect();
  onTestFinished(() => holder.release(true));
  await holder.query('SELECT pg_advisory_lock(1)');
  const letFinish = () => holder.query('SELECT pg_advisory_unlock(1)');
  const count = async (what = '*') => Number((await pool.query(`SELECT count(${what}) FROM payments`)).rows[0].count);
  return { env: { DATABASE_URL: url }, count, pool, letFinish };
}

test(
  'payments go to the embedded database, on from a line that was mended, and once',
  { timeout: 120_000 },
  async () => {
    const file = fileWith(rows(1_500).replace('1200,p3,q0,2.51', '1200,p3,q0,"2,51"'));
    const run = () => payments([file, '--data', path.join(path.dirname(file), 'data')]).ended;
    expect(await run()).toMatchObject({
      code: 1,
      out: '',
      err: expect.stringMatching(/Line 1202: .*'2,51'.*--decimal-mark/),
    });
    writeFileSync(file, rows(1_500));
    expect(await run()).toMatchObject({ code: 0, out: totalOf(1_500), err: '' });
    expect(await run()).toMatchObject({
      code: 0,
      out: totalOf(1_500),
      err: expect.stringContaining('imported before'),
    });
  },
);

describe.skipIf(!connectionString)('on a server', () => {
  test('payments that are killed three times are each there once', { timeout: 180_000 }, async () => {
    const { env, count, letFinish } = await bank();
    const file = fileWith(rows(COUNT));
    for (const part of [0.1, 0.3, 0.5]) {
      const run = payments([file], env);
      await eventually(count).toBeGreaterThan(COUNT * part);
      expect(await run.kill()).toMatchObject({ signal: 'SIGKILL', err: '' });
    }
    await letFinish();
    expect([await payments([file], env).ended, await count('DISTINCT id')]).toMatchObject([
      { code: 0, out: totalOf(COUNT), err: '' },
      COUNT,
    ]);
  });

  // HornetQ's STOMP creates no queue, and a REST server keeps a dead client's message for minutes.
  const targets = (
    inject('full')
      ? ['artemis-amqp', 'artemis-stomp', 'classic-amqp', 'classic-stomp', 'rabbitmq', 'kafka']
      : ['artemis-amqp']
  ).filter((target) => inject('servers').includes(TARGETS[target].server));

  for (const target of targets)
    test(
      `two workers on ${target} give the same total, though one of them and the manager are killed`,
      { timeout: 240_000 },
      async () => {
        const server = await BrokerServer.start(TARGETS[target].server);
        const { env: database, count, letFinish } = await bank();
        const file = fileWith(rows(COUNT));
        onTestFinished(() => server.dispose());
        const env = {
          ...database,
          BROKER_URL: `${server.url(target)}${target === 'kafka' ? '?heartbeat=3000&partitions=4' : ''}`,
        };
        const workers = range(2).map(() => payments(['--worker'], env));
        for (const { output } of workers) await eventually(() => output.out).toContain('Working');

        const first = payments([file, '--remote'], env);
        await eventually(count).toBeGreaterThan(COUNT * 0.2);
        expect(await first.kill()).toMatchObject({ signal: 'SIGKILL' });
        const second = payments([file, '--remote'], env);
        await eventually(count).toBeGreaterThan(COUNT * 0.5);
        await workers[0].kill();
        await letFinish();
        expect([await second.ended, await count('DISTINCT id')]).toMatchObject([
          { code: 0, out: totalOf(COUNT) },
          COUNT,
        ]);
        expect(await workers[1].kill('SIGINT')).toMatchObject({ code: 0 });
      },
    );

  test('the command line runs, lists, stops and restarts', { timeout: 120_000 }, async () => {
    const { env, pool } = await bank();
    const module = path.join(scratch(), 'jobs.mjs');
    writeFileSync(
      module,
      `import { setTimeout } from 'node:timers/promises';
       import { chunkStep, defineJob } from ${JSON.stringify(compiled('src/batch/index.js'))};
       export const slow = defineJob('slow', {
         steps: ({ count }) => chunkStep('count', Array(count).keys(), { size: 1, remote: Boolean(process.env.BROKER_URL), skip: { limit: 1, skipOn: (_, phase) => phase === 'process' } })
           .process(async (n, { signal }) => {
             if (n === 0) throw new Error('No \\x1b zero');
             return n === 2 && process.env.HOLD ? setTimeout(60_000, n, { signal }) : n;
           })
           .write(() => {}),
       });`,
    );
    const jobs = (args, more) => start('src/cli/main.js', ['jobs', ...args], { ...env, JMSKIT_JOBS: module, ...more });
    const chunksOf = (id) =>
      pool
        .query('SELECT chunks FROM jmskit_job_steps WHERE execution_id = $1', [id])
        .then(({ rows: [row] }) => row?.chunks, String);

    const held = jobs(['run', 'slow', 'count:=5'], { HOLD: '1' });
    await eventually(() => chunksOf(1)).toBe('2');
    expect(await jobs(['stop', '1']).ended).toMatchObject({
      code: 0,
      out: expect.stringContaining('Execution 1 of slow: stopped.'),
    });
    expect(await held.ended).toMatchObject({ code: 6, err: expect.stringContaining('jmskit jobs restart 1') });

    const again = jobs(['restart', '1'], { HOLD: '1' });
    await eventually(() => again.output.err).toContain('Execution 2 is running');
    expect(await again.kill('SIGINT')).toMatchObject({ code: 130 });
    expect(await jobs(['restart', '2']).ended).toMatchObject({
      code: 0,
      out: expect.stringMatching(
        /count +completed +5 +0 +4 +1 +0\nSkipped in count: No \\u001b zero\nExecution 3 of slow: completed\.\n$/,
      ),
    });
    expect((await jobs(['list']).ended).out).toMatch(
      /^EXECUTION.*\n3 +slow +completed .* 4 +1 +\{"count":5\}\n2 +slow +stopped/,
    );
    expect(await jobs(['run', 'fast']).ended).toMatchObject({ code: 2, err: expect.stringContaining("It has 'slow'") });
    const remote = await jobs(['run', 'slow', 'count:=9', '--workers', '2', '--json'], { BROKER_URL: 'memory://' })
      .ended;
    expect(JSON.parse(remote.out)).toMatchObject({ status: 'completed', steps: [{ counts: { written: 8 } }] });

    const rerun = ['run', 'slow', 'count:=5', '--new-instance'];
    const resized = await jobs([...rerun, '--chunk-size', 'count=4', '--json']).ended;
    expect(JSON.parse(resized.out)).toMatchObject({ status: 'completed', steps: [{ counts: { chunks: 2 } }] });
    const killed = jobs(rerun, { HOLD: '1' });
    await eventually(() => chunksOf(6)).toBe('2');
    await killed.kill();
    await eventually(async () => (await jobs(['abandon', '6']).ended).out).toContain('interrupted, abandoned');
    expect((await jobs(['prune', '--days', '0']).ended).out).toBe('Instances pruned: 4\n');
  });
});
