import { appendFileSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { topic } from 'jmskit';
import { defineJob, taskStep } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { gate, thrownBy, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient } from '../support/clients.js';
import { failing, scratch, setUp, untilAborted } from './subject.js';

const recording = (seen, parameters) =>
  defineJob('note', { parameters, steps: (given) => taskStep('note', () => void seen.push(given)) });

describe('a message', () => {
  test('is acknowledged and answered while its job runs, and launches it once if it comes again', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const free = gate();
    const { jobs } = setUp({ jms });
    const listener = jobs.launchOnMessage(
      'launches',
      defineJob('slow', { steps: () => taskStep('wait', () => free.opened) }),
    );
    await jms.start();
    const request = () => jms.template.convertSendAndReceive('launches', { day: 1 }, PATIENT);
    const { executionId } = await request();
    await listener.stop();
    expect(await jms.template.receive('launches', BRIEF)).toBeUndefined();
    await listener.start();
    expect(await request()).toEqual({ executionId });
    free.open();
    expect([await jobs.wait(executionId), await request()]).toMatchObject([
      { status: 'completed', parameters: { day: 1 } },
      { executionId },
    ]);
  });

  test('does not undo a stop', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const { jobs } = setUp({ jms });
    jobs.launchOnMessage(
      'launches',
      defineJob('slow', { steps: () => taskStep('wait', ({ signal }) => untilAborted(signal)) }),
    );
    await jms.start();
    const request = () => jms.template.convertSendAndReceive('launches', { day: 1 }, PATIENT);
    const { executionId } = await request();
    await jobs.stop(executionId);
    expect([await jobs.wait(executionId), await request()]).toMatchObject([{ status: 'stopped' }, { executionId }]);
  });

  test('with wrong parameters is dead-lettered at once', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const seen = [];
    setUp({ jms }).jobs.launchOnMessage('launches', recording(seen, z.object({ n: z.number() })), {
      parameters: (n) => ({ n }),
    });
    await jms.start();
    for (const payload of ['one', 2]) await jms.template.convertAndSend('launches', payload);
    await until(() => seen).toEqual([{ n: 2 }]);
    expect(jms.events.deadLetter).toMatchObject([{ attempts: 1, message: { body: { value: 'one' } } }]);
  });
});

describe('events', () => {
  test('tell of jobs and steps, and let a listener restart a failure', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const events = [];
    const trip = failing(1);
    const { jobs } = setUp({ jms });
    jms.listen(topic('jmskit.jobs'), (event) => void events.push(event));
    jms.listen(topic('jmskit.jobs'), ({ executionId }) => jobs.restart(executionId), {
      selector: "event = 'jobEnded' AND status = 'failed'",
    });
    await jms.start();
    // The job must not join the transaction, which has ended by the time that it sends.
    await jms.transaction(() => jobs.launch(defineJob('flaky', { steps: () => taskStep('try', trip) })));
    const run = (status) => ['jobStarted running', 'stepStarted running', `stepEnded ${status}`, `jobEnded ${status}`];
    await until(() => events.map(({ event, status }) => `${event} ${status}`)).toEqual([
      ...run('failed'),
      ...run('completed'),
    ]);
    expect(events[2]).toMatchObject({
      job: 'flaky',
      executionId: '1',
      step: 'try',
      failure: 'Not yet',
      counts: { read: 0 },
    });
  });

  test('that cannot be published are logged, and the job goes on', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const { run, log } = setUp({ jms });
    await jms.close();
    expect((await run(recording([]))).status).toBe('completed');
    await until(() => log).toContainEqual(expect.stringContaining('jobEnded of the execution 1'));
  });
});

describe('a folder', () => {
  test('launches each matching file once, when it has its final name and has stopped growing', async () => {
    const { jobs, another, log } = setUp();
    const folder = scratch();
    const seen = [];
    const at = (name) => path.join(folder, name);
    for (const name of ['old.csv', 'other.txt', '.hidden.csv', 'new.csv.part']) writeFileSync(at(name), 'x');
    writeFileSync(at('growing.csv'), '');
    const job = recording(seen);
    const options = { match: /\.csv/g, settle: 100 };
    // In step with the watcher's own timers, so that it never sees the file at rest.
    const growing = setInterval(() => appendFileSync(at('growing.csv'), 'x'), 5);
    const trigger = jobs.launchOnFile(folder, job, { ...options, settle: 500 });
    await until(() => seen)
      .toEqual([{ file: at('old.csv') }])
      .finally(() => clearInterval(growing));
    await until(() => seen.at(-1)).toEqual({ file: at('growing.csv') });
    await trigger.stop();

    utimesSync(at('old.csv'), new Date(), new Date(Date.now() + 60_000));
    another().launchOnFile(folder, job, options);
    renameSync(at('new.csv.part'), at('new.csv'));
    await until(() => [seen.map(({ file }) => path.basename(file)), log]).toEqual([
      ['old.csv', 'growing.csv', 'new.csv'],
      [expect.stringContaining('has changed since')],
    ]);
  });

  test.each(['stopped', 'failed'])(
    'leaves a file alone whose execution it has watched, and which has %s',
    async (status) => {
      const { jobs, another } = setUp();
      const folder = scratch();
      const free = gate();
      const looks = [];
      const file = path.join(folder, 'a.csv');
      writeFileSync(file, 'x');
      utimesSync(file, 0, 0);
      const job = defineJob('slow', { steps: () => taskStep('wait', () => free.opened.then(failing(1))) });
      const id = await jobs.launch(job, { file });
      const parameters = (arrived) => {
        looks.push(path.basename(arrived.path));
        return { file: arrived.path };
      };
      another().launchOnFile(folder, job, { settle: 10, parameters });
      await until(() => looks.length).toBeGreaterThan(1);
      if (status === 'stopped') await jobs.stop(id);
      free.open();
      expect((await jobs.wait(id)).status).toBe(status);
      writeFileSync(path.join(folder, 'b.csv'), 'x');
      await until(() => looks).toContain('b.csv');
      expect((await jobs.listExecutions()).filter((each) => each.parameters.file === file)).toMatchObject([{ id }]);
    },
  );

  test('that is missing is named', () => {
    expect(thrownBy(() => setUp().jobs.launchOnFile(path.join(scratch(), 'nowhere'), recording([])))).toMatchObject({
      code: 'NOT_FOUND',
    });
  });
});

describe('a schedule', () => {
  test('runs once for each time, however many keep it', async () => {
    const { jobs, another, log } = setUp();
    const seen = [];
    const triggers = [jobs, another()].map((each) =>
      each.launchOnSchedule('* * * * * *', recording(seen), { timeZone: 'Asia/Tokyo' }),
    );
    await until(() => seen.length).toBeGreaterThan(1);
    await Promise.all(triggers.map((trigger) => trigger.stop()));
    const times = seen.map(({ time }) => time);
    expect([times, log]).toEqual([[...new Set(times)].map((time) => time.replace(/\.\d+/, '.000')), []]);
  });

  test.each([['61 * * * *'], ['0 0 30 2 *'], ['* * * * *', 'Mars/Olympus']])(
    'of %s in %s is refused',
    (pattern, timeZone) => {
      expect(thrownBy(() => setUp().jobs.launchOnSchedule(pattern, recording([]), { timeZone }))).toMatchObject({
        code: 'INVALID_ARGUMENT',
      });
    },
  );
});
