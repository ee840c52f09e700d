import { once } from 'node:events';
import { createServer } from 'node:net';
import path from 'node:path';
import { branch, chunkStep, createJobs, decide, defineJob, parallel, sqlWriter, taskStep } from 'jmskit/batch';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { collect, failureOf, gate, range, thrownBy, until } from '../support/async.js';
import { closeLater } from '../support/clients.js';
import { DATABASES, connectionString, failing, newPool, scratch, setUp, untilAborted } from './subject.js';

const noting = (trail) => (name, work) =>
  taskStep(name, async (context) => {
    trail.push(name);
    return work?.(context);
  });
const waiting = (name, begun = gate()) =>
  defineJob(name, {
    steps: () =>
      taskStep('wait', ({ signal }) => {
        begun.open();
        return untilAborted(signal);
      }),
  });

describe.each(Object.entries(DATABASES))('on %s', (_title, open) => {
  test('parameters identify an instance, whatever their order, and a completed one is not run again', async () => {
    const { jobs, run } = setUp({ open });
    const seen = [];
    const parameters = z.object({ day: z.coerce.date(), cents: z.bigint(), region: z.string().default('EU') });
    const job = defineJob('close', {
      parameters,
      steps: (given) => taskStep('note', (context) => void seen.push(given, context.parameters)),
    });
    const expected = { day: new Date('2026-01-31'), cents: 2n ** 70n, region: 'EU' };
    const first = await run(job, { day: '2026-01-31', cents: 2n ** 70n });
    expect([first, seen]).toMatchObject([
      { job: 'close', status: 'completed', parameters: expected },
      [expected, expected],
    ]);

    const completed = { code: 'ALREADY_COMPLETED', message: expect.stringContaining(`execution ${first.id}`) };
    expect(await failureOf(jobs.launch(job, { region: 'EU', cents: 2n ** 70n, day: expected.day }))).toMatchObject(
      completed,
    );
    expect(await failureOf(jobs.restart(first.id))).toMatchObject(completed);
    expect(await failureOf(jobs.launch(job, { day: 'soon', cents: 1n }))).toMatchObject({ code: 'VALIDATION_FAILED' });
    const second = await run(job, { day: '2026-01-31', cents: 1n });
    expect((await jobs.listExecutions()).map(({ id }) => id)).toEqual([second.id, first.id]);
  });

  test('of many who launch one instance at once, one runs it, and any can stop it and wait for it', async () => {
    const { jobs, another } = setUp({ open });
    const job = waiting('once');
    const all = [jobs, jobs, another(), another()];
    const results = await Promise.allSettled(all.map((each) => each.launch(job)));
    expect(results.map(({ reason }) => reason?.code).sort()).toEqual(['IN_USE', 'IN_USE', 'IN_USE', undefined]);
    const { value: id } = results.find(({ value }) => value);
    const bystander = another();
    await until(async () => (await bystander.describeExecution(id)).steps).toMatchObject([{ status: 'running' }]);
    expect(await failureOf(bystander.wait(id, { timeout: 20 }))).toMatchObject({ code: 'TIMEOUT' });
    await bystander.stop(id);
    expect(await bystander.wait(id)).toMatchObject({
      status: 'stopped',
      failure: undefined,
      steps: [{ status: 'stopped' }],
    });
    expect(await bystander.launch(job)).not.toBe(id);
  });

  test('a restart leaves out completed steps, and goes on from the last committed chunk with its state', async () => {
    const { jobs, run, schema, numbers, log } = setUp({ open });
    const trail = [];
    const trip = failing(1);
    const stored = await numbers();
    const insert = sqlWriter('numbers', { schema, columns: { n: (n) => n } });
    const job = defineJob('sum', {
      steps: () => [
        noting(trail)('prepare'),
        chunkStep('add', range(10), { size: 3 }).write(async (items, context) => {
          context.state.sum = items.reduce((sum, n) => sum + BigInt(n), context.state.sum ?? 0n);
          await insert.write(items, undefined, context);
          if (items.includes(7)) trip();
        }),
        taskStep('report', ({ steps }) => void trail.push(steps.add.state.sum, steps.prepare.exitStatus)),
      ],
    });
    const failed = await run(job);
    expect(failed).toMatchObject({
      ...{ status: 'failed', failure: "The step 'add' failed. Not yet" },
      steps: [
        { status: 'completed' },
        { status: 'failed', failure: 'Not yet', counts: { written: 6 }, state: { sum: 15n } },
      ],
    });
    expect([await stored(), log]).toEqual([range(6), [expect.stringContaining('Not yet')]]);

    const { steps } = await jobs.wait(await jobs.restart(failed.id));
    expect(steps.map(({ name, status }) => `${name} ${status}`)).toEqual([
      'prepare completed',
      'add completed',
      'report completed',
    ]);
    expect([steps[1].counts, await stored(), trail]).toMatchObject([
      { read: 10, written: 10, chunks: 4 },
      range(10),
      ['prepare', 45n, 'completed'],
    ]);
    expect(await jobs.listExecutions({ status: 'failed', job: 'sum' })).toEqual([failed]);
  });

  test("a task's statements commit with its completion, or not at all", async () => {
    const { run, table, numbers } = setUp({ open });
    const trip = failing(1);
    const stored = await numbers();
    let kept;
    const insert = async ({ db }) => {
      kept = db;
      await db.query(`INSERT INTO ${table('numbers')} VALUES (1)`);
      trip();
    };
    const job = defineJob('task', { steps: () => taskStep('insert', insert) });
    expect([(await run(job)).status, await stored()]).toEqual(['failed', []]);
    expect([(await run(job)).status, await stored()]).toEqual(['completed', [1]]);
    expect(await failureOf(kept.query('SELECT 1'))).toMatchObject({ code: 'ILLEGAL_STATE' });
  });

  test('closing interrupts what runs and what is queued, and the next to start recovers what was not stopped', async () => {
    const { jobs, another } = setUp({ open, concurrency: 1 });
    const begun = gate();
    const ids = [];
    for (const n of range(3)) ids.push(await jobs.launch(waiting('long', begun), { n }));
    await begun.opened;
    expect((await jobs.listExecutions()).map(({ status }) => status)).toEqual(['queued', 'queued', 'running']);
    const ending = jobs.wait(ids[0]);
    await jobs.close();
    expect(await ending).toMatchObject({ status: 'interrupted' });
    expect(await failureOf(jobs.launch(waiting('long')))).toMatchObject({ code: 'CLOSED' });

    const seen = [];
    const next = another({
      jobs: [defineJob('long', { steps: ({ n }) => taskStep('wait', () => void seen.push(n)) })],
    });
    await next.stop(ids[1]);
    for (const id of await next.recover()) await next.wait(id);
    expect([seen, await next.recover()]).toEqual([[0, 2], []]);
  });
});

describe('a flow', () => {
  test('runs branches side by side, and lets the others finish when one fails', async () => {
    const { runSteps } = setUp();
    const trail = [];
    const left = gate();
    const right = gate();
    const step = noting(trail);
    const { status, steps } = await runSteps([
      parallel(
        step('left', async () => {
          left.open();
          await right.opened;
          throw new Error('No');
        }),
        [
          step('right', () => {
            right.open();
            return left.opened;
          }),
          step('then'),
        ],
      ),
      step('never'),
    ]);
    expect([status, trail.sort()]).toEqual(['failed', ['left', 'right', 'then']]);
    expect(steps.map((each) => each.status).sort()).toEqual(['completed', 'completed', 'failed']);
  });

  test.each([
    ['its own status', () => 'empty', 'empty'],
    ['any other', () => 'constructor', '*'],
    ['a failure', failing(1), 'failed'],
  ])('takes the route for %s', async (_title, first, route) => {
    const trail = [];
    const routes = Object.fromEntries(['empty', '*', 'failed'].map((name) => [name, noting(trail)(name)]));
    expect([(await setUp().runSteps(branch(taskStep('first', first), routes))).status, trail]).toEqual([
      'completed',
      [route],
    ]);
  });

  test.each([
    [failing(1), { '*': [] }, 'Not yet'],
    [() => 'odd', { completed: [] }, "ended with 'odd', which has no route"],
  ])('fails where there is no route', async (first, routes, failure) => {
    expect((await setUp().runSteps(branch(taskStep('first', first), routes))).failure).toContain(failure);
  });

  test("goes by a chunk step's counts, and keeps to a decision after a restart", async () => {
    const { run } = setUp();
    const trail = [];
    const trip = failing(1);
    const choices = ['a', 'b'];
    const step = noting(trail);
    const exitStatus = ({ filtered }) => (filtered > 0 ? 'thinned' : undefined);
    const read = () =>
      chunkStep('read', [1, 2], { exitStatus })
        .process((n) => (n > 1 ? n : undefined))
        .write(() => undefined);
    const job = defineJob('choose', {
      steps: () =>
        branch(read(), { thinned: decide('which', () => choices.shift(), { a: step('a', trip), b: step('b') }) }),
    });
    expect([(await run(job)).status, (await run(job)).status, trail]).toEqual(['failed', 'completed', ['a', 'a']]);
  });
});

test.each([
  [() => [taskStep('a', String), taskStep('a', String)], "Two steps have the name 'a'"],
  [() => chunkStep('a', []), 'ends with write()'],
  [() => undefined, 'which is no step'],
  [() => chunkStep('a', [], { sise: 1 }), "no option 'sise'"],
  [() => chunkStep('a', [], { skip: { limit: 1 } }), "'skipOn'"],
  [() => chunkStep('a', 'file.csv'), 'csvReader()'],
])('a wrong definition is refused before anything is recorded', async (steps, text) => {
  const { jobs } = setUp();
  expect((await failureOf(jobs.launch(defineJob('wrong', { steps })))).message).toContain(text);
  expect(await jobs.listExecutions()).toEqual([]);
});

test('wrong calls name their cause', async () => {
  const { jobs } = setUp();
  expect(thrownBy(() => defineJob('a b', { steps: Array })).message).toContain('ASCII letters');
  expect(thrownBy(() => createJobs({ database: 'mysql://secret@host' })).message).toMatch(
    /postgres:\/\/ URL.*but is a string/,
  );
  expect(thrownBy(() => jobs.work(waiting('w'))).message).toContain("'jms'");
  expect((await failureOf(jobs.launch(waiting('w'), { when: new Map() }))).message).toContain('an instance of Map');
  for (const call of [jobs.wait('77'), jobs.stop('77'), jobs.restart('77'), collect(jobs.listSkipped('77'))].map(
    failureOf,
  ))
    expect(await call).toMatchObject({ code: 'NOT_FOUND' });
});

test('tables of the first format are read and restarted, and newer ones are refused', async () => {
  const { jobs, another, table } = setUp();
  const seen = [];
  const parameters = '{"$$odd":{"$bytes":"AQ=="},"day":{"$date":"2026-01-31T00:00:00.000Z"}}';
  for (const [statement, ...values] of [
    [
      `INSERT INTO ${table('jmskit_job_instances')} (job, key, parameters) VALUES ('old', encode(sha256($1::text::bytea), 'hex'), $1)`,
      parameters,
    ],
    [`INSERT INTO ${table('jmskit_job_executions')} (instance_id, status) VALUES (1, 'running')`],
    [
      `INSERT INTO ${table('jmskit_job_steps')} (execution_id, name, status, checkpoint, read, filtered, written, skipped, retries, chunks)
       VALUES (1, 'copy', 'running', $1, 2, 0, 2, 0, 0, 1)`,
      '{"positions":{"reader":2},"state":{"sum":{"$bigint":"1"}}}',
    ],
  ])
    await jobs.db.query(statement, values);
  expect(await jobs.describeExecution('1')).toMatchObject({
    status: 'interrupted',
    steps: [{ status: 'interrupted' }],
  });
  const job = defineJob('old', {
    steps: () => chunkStep('copy', range(4)).write((items, { state }) => seen.push(items, state.sum)),
  });
  const { steps } = await jobs.wait(await jobs.launch(job, { day: new Date('2026-01-31'), $odd: Uint8Array.of(1) }));
  expect([seen, steps[0].counts.written]).toEqual([[[2, 3], 1n], 4]);

  await jobs.db.query(`UPDATE ${table('jmskit_versions')} SET version = 99`);
  expect((await failureOf(another().listExecutions())).message).toContain('Upgrade jmskit');
});

test('the embedded database keeps its records in a folder, which one process has at a time', async () => {
  const dataFolder = path.join(scratch(), 'new');
  const job = defineJob('kept', { steps: () => [] });
  const first = closeLater(createJobs({ dataFolder }));
  const second = closeLater(createJobs({ dataFolder }));
  const execution = await first.wait(await first.launch(job));
  expect(await failureOf(second.listExecutions())).toMatchObject({ code: 'IN_USE' });
  await first.close();
  expect(await second.listExecutions()).toEqual([execution]);
});

test.runIf(process.platform === 'linux')(
  'a process in another container holds the folder by the socket in it',
  async () => {
    const dataFolder = scratch();
    const other = createServer((socket) => socket.destroy());
    await once(other.listen(path.join(dataFolder, 'pglite.lock')), 'listening');
    onTestFinished(() => void other.close());
    expect(await failureOf(closeLater(createJobs({ dataFolder })).listExecutions())).toMatchObject({ code: 'IN_USE' });
  },
);

describe.skipIf(!connectionString)('on a server', () => {
  test('an execution that has lost its lock commits nothing after another has taken over', async () => {
    const { jobs, another, schema, numbers, table } = setUp();
    const stuck = gate();
    const free = gate();
    const stored = await numbers();
    const jobWith = (hold) =>
      defineJob('zombie', {
        steps: () =>
          chunkStep('copy', range(6), { size: 2 })
            .process(async (n) => {
              await hold(n);
              return n;
            })
            .write(sqlWriter('numbers', { schema, columns: { n: (n) => n } })),
      });
    const id = await jobs.launch(
      jobWith((n) => {
        if (n !== 2) return;
        stuck.open();
        return free.opened;
      }),
    );
    await stuck.opened;
    await jobs.db.query(
      `SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory' AND classid = $1::regclass`,
      [table('jmskit_job_instances')],
    );
    const next = another();
    expect((await next.wait(id)).status).toBe('interrupted');
    expect((await next.wait(await next.launch(jobWith(() => undefined)))).status).toBe('completed');
    free.open();
    expect([(await jobs.wait(id)).status, await stored()]).toEqual(['interrupted', range(6)]);
  });

  test('a chunk whose commit took effect without an answer is not written again by a retry', async () => {
    const pool = newPool();
    let isArmed = false;
    pool.on('connect', (client) => {
      const query = client.query.bind(client);
      client.query = (text, ...rest) => {
        if (text !== 'COMMIT' || !isArmed) return query(text, ...rest);
        isArmed = false;
        return query(text).then(failing(1));
      };
    });
    const { run, schema, numbers } = setUp({ open: () => pool });
    const stored = await numbers();
    const column = (n) => {
      isArmed ||= n === 2;
      return n;
    };
    const job = defineJob('doubt', {
      steps: () =>
        chunkStep('copy', range(6), { size: 2, retry: { initialDelay: 0 } }).write(
          sqlWriter('numbers', { schema, columns: { n: column } }),
        ),
    });
    expect((await run(job)).failure).toContain('the answer to a commit was lost');
    expect([(await run(job)).status, await stored()]).toEqual(['completed', range(6)]);
  });
});
