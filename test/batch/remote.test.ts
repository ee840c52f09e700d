import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { chunkStep, defineJob, fileWriter, partitionedStep, sqlWriter, taskStep } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { collect, gate, numerically, range, thrownBy, until } from '../support/async.js';
import { PATIENT, recordingClient } from '../support/clients.js';
import { DATABASES, countsOf, failing, scratch, setUp, untilAborted } from './subject.js';

const QUEUE = 'jmskit.jobs.remote';

/** A manager, and the way to add workers that have clients of their own. */
async function remoteSetUp(options) {
  const url = `memory://${randomUUID()}`;
  const jms = recordingClient({ url });
  const subject = setUp({ jms, ...options });
  async function worker(job, working, connecting) {
    const client = recordingClient({ url, ...connecting });
    subject.another({ jms: client }).work(job, working);
    await client.start();
    return client;
  }
  const stored = await subject.numbers();
  return {
    ...subject,
    jms,
    worker,
    stored,
    writer: sqlWriter('numbers', { schema: subject.schema, columns: { n: (n) => n } }),
  };
}

const jobOf = (step) => defineJob('remote', { steps: step });
const copying = (writer, process, options) =>
  jobOf(() =>
    chunkStep('copy', range(40), { size: 4, remote: true, ...options })
      .process(process)
      .write(writer),
  );

describe.each(Object.entries(DATABASES))('remote chunking on %s', (_title, open) => {
  test('spreads the chunks over workers, with no more in flight than allowed, and sums their counts', async () => {
    const { jobs, worker, writer, stored, table } = await remoteSetUp({ open });
    const all = gate();
    const takers = [];
    const options = { remote: { maxInFlight: 3 }, skip: { limit: 1, skipOn: () => true } };
    const check = (name) => async (n) => {
      if (n % 4 === 0) takers.push(name);
      await all.opened;
      return n === 5 ? failing(1)() : n === 6 ? undefined : n;
    };
    for (const name of ['a', 'b']) await worker(copying(writer, check(name), options), { concurrency: 2 });
    const id = await jobs.launch(copying(writer, check('manager'), options));
    await until(() => takers.length).toBe(3);
    expect([(await jobs.db.query(`SELECT FROM ${table('jmskit_job_shares')}`)).rows.length, new Set(takers)]).toEqual([
      3,
      new Set('ab'),
    ]);
    all.open();
    expect(countsOf(await jobs.wait(id))).toEqual({
      read: 40,
      filtered: 1,
      written: 38,
      skipped: 1,
      retries: 0,
      chunks: 10,
    });
    expect([await stored(), await collect(jobs.listSkipped(id))]).toMatchObject([
      range(40).filter((n) => n < 5 || n > 6),
      [{ item: 5 }],
    ]);
  });

  test('counts a share once that is delivered and answered twice', async () => {
    const { jms, run, worker, writer, stored } = await remoteSetUp({ open });
    const job = copying(writer, (n) => n);
    const twice = async (_, next) => {
      await next();
      return next();
    };
    await worker(
      job,
      { concurrency: 4 },
      { listeners: { [QUEUE]: { destination: 'doubled' } }, middleware: [{ send: twice }] },
    );
    jms.listen(QUEUE, (_, { message }) =>
      Promise.all([1, 2].map(() => jms.template.send('doubled', message))).then(() => undefined),
    );
    await jms.start();
    expect([countsOf(await run(job)), await stored()]).toMatchObject([
      { read: 40, written: 40, chunks: 10 },
      range(40),
    ]);
    expect(jms.events.lateReply.length).toBeGreaterThan(0);
  });
});

describe('remote chunking', () => {
  test("redoes a dead worker's share, which can commit nothing if it wakes", async () => {
    const { jobs, worker, writer, stored } = await remoteSetUp();
    const stuck = gate();
    const woken = gate();
    const through = gate();
    const hang = async (n) => {
      if (n === 9) {
        stuck.open();
        await woken.opened;
      }
      if (n === 11) through.open();
      return n;
    };
    const dying = await worker(copying(writer, hang));
    const id = await jobs.launch(copying(writer, (n) => n));
    await stuck.opened;
    await dying.close({ timeout: 0 });
    await worker(copying(writer, (n) => n));
    expect((await jobs.wait(id)).status).toBe('completed');
    woken.open();
    await through.opened;
    expect([await stored(), countsOf(await jobs.describeExecution(id)).written]).toEqual([range(40), 40]);
  });

  test('sends a share again whose message was lost, and says so', async () => {
    const { jobs, jms, worker, writer, stored, log } = await remoteSetUp();
    const job = copying(writer, (n) => n, { remote: { resendAfter: 300 } });
    const id = await jobs.launch(job);
    await jms.template.receive(QUEUE, PATIENT);
    await worker(job);
    expect([(await jobs.wait(id)).status, await stored()]).toEqual(['completed', range(40)]);
    expect(log[0]).toContain('It is sent again');
  });

  test("fails with a worker's error, and a restarted manager carries on", async () => {
    const { run, another, worker, writer, stored } = await remoteSetUp();
    const trip = failing(1);
    const job = copying(writer, (n) => {
      if (n === 13) trip();
      return n;
    });
    await worker(job, { concurrency: 2 });
    const failed = await run(job);
    expect(failed.failure).toBe("The step 'copy' failed. Not yet");
    const next = another({ jobs: [job] });
    expect([countsOf(await next.wait(await next.restart(failed.id))), await stored()]).toMatchObject([
      { read: 40, written: 40 },
      range(40),
    ]);
  });

  test('holds the skip limit over all workers', async () => {
    const { run, worker, writer } = await remoteSetUp();
    const both = gate();
    const check = async (n) => {
      if (n === 4) both.open();
      await both.opened;
      return n === 0 || n === 4 ? failing(1)() : n;
    };
    const job = copying(writer, check, { skip: { limit: 1, skipOn: () => true } });
    await worker(job, { concurrency: 2 });
    expect(await run(job)).toMatchObject({
      failure: expect.stringContaining('limit of 1'),
      steps: [{ counts: { skipped: 1 } }],
    });
  });

  test('is refused for one file, and without a broker', async () => {
    expect(thrownBy(() => chunkStep('a', [], { remote: true }).write(fileWriter('f'))).message).toContain(
      'partitionedStep()',
    );
    expect((await setUp().run(copying(String, String))).failure).toContain("'jms'");
  });
});

describe('remote partitioning', () => {
  test('restarts each partition from its own checkpoint, and does not divide again', async () => {
    const { run, worker } = await remoteSetUp();
    const folder = scratch();
    const trip = failing(1);
    const divisions = [[0n, 1n, 2n], []];
    const seen = [];
    const job = jobOf(() =>
      partitionedStep('export', {
        maxInFlight: 1,
        partitions: () => divisions.shift(),
        exitStatus: ({ written }) => `wrote ${written}`,
        step: (part) =>
          chunkStep(
            'part',
            range(6).map((n) => Number(part) * 6 + n),
            { size: 2 },
          )
            .process((n) => {
              if (n === 8) trip();
              seen.push(n);
              return n;
            })
            .write(fileWriter(path.join(folder, `${part}`))),
      }),
    );
    await worker(job);
    expect(countsOf(await run(job))).toMatchObject({ written: 8 });
    expect([(await run(job)).steps[0].exitStatus, seen]).toEqual(['wrote 18', range(18)]);
    expect(
      range(3)
        .map((part) => readFileSync(path.join(folder, `${part}`), 'utf8'))
        .join(''),
    ).toBe(`${range(18).join('\n')}\n`);
  });

  test("is not bound by a listener's default timeout, and a stop aborts the worker's signal", async () => {
    const { jobs, worker } = await remoteSetUp();
    const begun = gate();
    const reasons = [];
    const wait = ({ signal }) => {
      begun.open();
      return untilAborted(signal).finally(() => reasons.push(signal.reason.message));
    };
    const job = jobOf(() => partitionedStep('wait', { partitions: () => [0], step: () => taskStep('one', wait) }));
    await worker(job, {}, { defaults: { listener: { timeout: 1 } } });
    const id = await jobs.launch(job);
    await begun.opened;
    await jobs.stop(id);
    await until(() => reasons).toEqual(['Its step has ended.']);
  });

  test('runs tasks side by side, which see the parameters and earlier steps, and outlast an interrupted manager', async () => {
    const { jobs, another, worker, stored, table } = await remoteSetUp();
    const begun = [];
    const free = gate();
    const insert =
      (n) =>
      async ({ db, parameters, steps }) => {
        begun.push(n);
        await free.opened;
        await db.query(`INSERT INTO ${table('numbers')} VALUES ($1)`, [parameters.base + steps.plan.state.factor * n]);
      };
    const job = jobOf(() => [
      taskStep('plan', ({ state }) => {
        state.factor = 10;
      }),
      partitionedStep('insert', { partitions: () => range(3), step: (n) => taskStep('one', insert(n)) }),
    ]);
    await worker(job, { concurrency: 3 });
    await jobs.launch(job, { base: 1 });
    await until(() => begun.toSorted(numerically)).toEqual(range(3));
    await jobs.close();
    const next = another({ jobs: [job] });
    const [id] = await next.recover();
    free.open();
    expect((await next.wait(id)).status).toBe('completed');
    expect(await stored(next)).toEqual([1, 11, 21]);
  });
});
