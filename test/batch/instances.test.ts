// What identifies an instance, what a launch may change, and how instances end.
import { chunkStep, csvReader, defineJob, fileWriter, multiFileReader, partitionedStep, taskStep } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { collect, failureOf, gate, numerically, range } from '../support/async.js';
import { recordingClient } from '../support/clients.js';
import { DATABASES, countsOf, failing, fileWith, setUp } from './subject.js';

const codeOf = async (promise) => (await failureOf(promise)).code;
const trying = defineJob('trying', {
  nonIdentifying: ['fails'],
  steps: ({ fails }) => taskStep('s', () => (fails ? Promise.reject(new Error('no')) : undefined)),
});

describe.each(Object.entries(DATABASES))('on %s', (_title, open) => {
  test('a parameter that does not identify may change at a restart, and each execution keeps its own', async () => {
    const { jobs, run } = setUp({ open });
    const failed = await run(trying, { day: 1, fails: true });
    expect(await jobs.wait(await jobs.restart(failed.id))).toMatchObject({ status: 'failed' });
    await run(trying, { day: 1, fails: false });
    expect(await codeOf(jobs.launch(trying, { day: 1 }))).toBe('ALREADY_COMPLETED');
    expect((await jobs.listExecutions()).map(({ parameters }) => parameters.fails)).toEqual([false, true, true]);
  });

  test('a new instance follows a completed one, and resumes one that is unfinished', async () => {
    const { jobs, run } = setUp({ open });
    const workIds = [];
    const trip = failing(1);
    const job = defineJob('j', { steps: () => taskStep('s', ({ workId }) => workIds.push(workId) === 2 && trip()) });
    const again = async () => (await jobs.wait(await jobs.launch(job, {}, { newInstance: true }))).status;
    const first = await run(job);
    expect([await again(), await codeOf(jobs.restart(first.id)), await again()]).toEqual([
      'failed',
      'ALREADY_COMPLETED',
      'completed',
    ]);
    expect([workIds[0] === workIds[1], workIds[1] === workIds[2]]).toEqual([false, true]);
  });

  test("a launch overrides a step's chunk size, and a restart keeps that or overrides it again", async () => {
    const { jobs } = setUp({ open });
    const sizes = [];
    const write = (items) => {
      if ([2, 4].includes(sizes.push(items.length))) throw new Error('no');
    };
    const job = defineJob('j', { steps: () => chunkStep('load', range(10), { size: 5 }).write(write) });
    const first = await jobs.wait(await jobs.launch(job, {}, { chunkSizes: { load: 2 } }));
    const second = await jobs.wait(await jobs.restart(first.id));
    await jobs.wait(await jobs.restart(second.id, { chunkSizes: { load: 6 } }));
    expect(sizes).toEqual([2, 2, 2, 2, 6]);
    expect((await failureOf(jobs.launch(job, {}, { chunkSizes: { laod: 1 } }))).message).toContain("'load'");
    expect(await codeOf(jobs.launch(job, {}, { chunkSizes: { load: 0 } }))).toBe('INVALID_ARGUMENT');
  });

  test('an abandoned instance is never restarted, and a running or completed one cannot be abandoned', async () => {
    const { jobs, run } = setUp({ open });
    const { id } = await run(trying, { fails: true });
    await jobs.abandon(id);
    await jobs.abandon(id);
    expect(await jobs.describeExecution(id)).toMatchObject({ status: 'failed', isAbandoned: true });
    expect([await codeOf(jobs.restart(id)), await codeOf(jobs.launch(trying, {}))]).toEqual([
      'ILLEGAL_STATE',
      'ILLEGAL_STATE',
    ]);
    const completed = await jobs.wait(await jobs.launch(trying, {}, { newInstance: true }));
    expect(await codeOf(jobs.abandon(completed.id))).toBe('ALREADY_COMPLETED');
    const end = gate();
    const running = await jobs.launch(defineJob('j', { steps: () => taskStep('s', () => end.opened) }));
    expect(await codeOf(jobs.abandon(running).finally(end.open))).toBe('IN_USE');
  });

  test('pruning deletes the records of finished instances, which stay completed until they are forgotten', async () => {
    const { jobs, run, table } = setUp({ open });
    const countOf = async (name) => (await jobs.db.query(`SELECT FROM ${table(`jmskit_job_${name}`)}`)).rows.length;
    await run(trying, { day: 1, fails: true });
    await run(trying, { day: 1 });
    await jobs.abandon((await run(trying, { day: 2, fails: true })).id);
    const unfinished = await run(trying, { day: 3, fails: true });
    const pruned = [];
    for (const options of [{ olderThan: 3_600_000 }, { job: 'other' }, {}, {}])
      pruned.push(await jobs.prune({ olderThan: 0, ...options }));
    expect([pruned, await jobs.listExecutions(), await countOf('steps')]).toEqual([[0, 0, 2, 0], [unfinished], 1]);
    expect(await codeOf(jobs.launch(trying, { day: 1 }))).toBe('ALREADY_COMPLETED');
    expect([await jobs.prune({ olderThan: 0, forget: true }), await countOf('instances')]).toEqual([2, 1]);
    expect((await run(trying, { day: 1 })).status).toBe('completed');
  });

  test.each([
    ['without a broker', () => ({}), {}],
    ['when told to', () => ({ jms: recordingClient({ url: 'memory://' }) }), { remote: false }],
  ])('partitions run in this process %s, and a restart goes on in each', async (_when, options, remote) => {
    const { jobs, table, numbers } = setUp({ open, ...options() });
    const stored = await numbers();
    const trip = failing(1);
    const write = async (items, { db }) => {
      await db.query(`INSERT INTO ${table('numbers')} VALUES ${items.map((n) => `(${n})`)}`);
      if (items.includes(14)) trip();
    };
    const step = (tens) =>
      chunkStep(
        'part',
        range(10).map((n) => tens + n),
      ).write(write);
    const job = defineJob('j', {
      steps: () => partitionedStep('all', { partitions: () => [0, 10, 20], step, maxInFlight: 2, ...remote }),
    });
    const failed = await jobs.wait(await jobs.launch(job, {}, { chunkSizes: { all: 4 } }));
    expect(failed.failure).toContain('Not yet');
    expect(countsOf(await jobs.wait(await jobs.restart(failed.id)))).toMatchObject({ written: 30, chunks: 9 });
    expect((await stored()).sort(numerically)).toEqual(range(30));
  });
});

test('several files are read in turn, a restart goes on within its file, and a fault names the file', async () => {
  const { jobs, run } = setUp();
  const files = ['n\n0\n1\n2\n', 'n\n', 'x;n\na;3\na;4\na;oops\na;5\n'].map((text) => fileWith(text));
  const written = [];
  const trip = failing(1);
  const jobOn = (list) =>
    defineJob('j', {
      steps: () =>
        chunkStep(
          's',
          multiFileReader(
            () => list,
            (file) => csvReader(file, { columns: { n: 'integer' } }),
          ),
          { size: 2, skip: { limit: 1, skipOn: (error) => error.code === 'CONVERSION_FAILED' } },
        ).write((items) => {
          if (items[0].n === 5) trip();
          written.push(...items.map(({ n }) => n));
        }),
    });
  expect((await run(jobOn(files))).status).toBe('failed');
  expect((await run(jobOn(files.toReversed()))).failure).toContain('now begins with other files');
  const { id } = await run(jobOn([...files, fileWith('n\n6\n')]));
  expect(written).toEqual(range(7));
  expect(await collect(jobs.listSkipped(id))).toMatchObject([{ line: 4, reason: expect.stringContaining(files[2]) }]);
});

test("partitions that would replace each other's file fail the step", async () => {
  const file = fileWith('');
  const step = (n) => chunkStep('part', [n]).write(fileWriter(file));
  const { failure } = await setUp().runSteps(partitionedStep('all', { partitions: () => [1, 2], step }));
  expect(failure).toContain('Give each its own file');
});
