// The log shows the stack of an error that the application's code threw, and no stack for jmskit's own errors.
import { randomUUID } from 'node:crypto';
import path from 'node:path';
import { NonRetryableError } from 'jmskit';
import { branch, chunkStep, csvReader, decide, defineJob, taskStep } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { until } from '../support/async.js';
import { PATIENT, recordingClient } from '../support/clients.js';
import { fileWith, setUp } from './subject.js';

function faulty() {
  throw new TypeError('Broken');
}

function* faultySource() {
  yield faulty();
}

/** Matches a line that begins with `start`, and whose stack is that of `faulty`, with no wrapper before it. */
const withStack = (start) =>
  expect.stringMatching(new RegExp(`^jmskit: ${start}.*Broken\\n {2}TypeError: Broken\\n +at (\\w+\\.)?faulty `));

const JOB_FAILED = 'The execution 1 of the job .* failed';
const discard = () => undefined;
const csv = (options) => csvReader(fileWith('a,b\n1,x\n'), options);
const skipOne = { skip: { limit: 1, skipOn: () => true } };

describe('a failed job', () => {
  test.each([
    ['a task', () => taskStep('step', faulty)],
    ['a decision', () => decide('step', faulty, { a: [] })],
    ['a processor', () => chunkStep('step', [1]).process(faulty).write(discard)],
    ['a processor of a file', () => chunkStep('step', csv()).process(faulty).write(discard)],
    ['a writer of a file', () => chunkStep('step', csv()).write(faulty)],
    ['a processor at the skip limit', () => chunkStep('step', [1, 2], skipOne).process(faulty).write(discard)],
    ['a hook', () => chunkStep('step', [1], { afterChunk: faulty }).write(discard)],
    ['a one-shot source', () => chunkStep('step', faultySource()).write(discard)],
  ])('logs the stack of the error of %s, and records only its text', async (_what, step) => {
    const { runSteps, log } = setUp();
    const { failure } = await runSteps(step());
    expect(log).toEqual([withStack(JOB_FAILED)]);
    expect(failure).toMatch(/^The step 'step' failed\. .*Broken$/);
  });

  test("logs the stack of the application's own NonRetryableError", async () => {
    const { runSteps, log } = setUp();
    function refuse() {
      throw new NonRetryableError('Refused');
    }
    await runSteps(taskStep('step', refuse));
    expect(log).toEqual([expect.stringMatching(/\n {2}NonRetryableError: Refused\n +at refuse /)]);
  });

  test.each([
    ['a malformed record', () => chunkStep('step', csv({ columns: { b: 'integer' } })).write(discard)],
    ['the exit status failed', () => taskStep('step', () => 'failed')],
    ['a missing route', () => branch(taskStep('step', discard), { other: [] })],
  ])('logs no stack for %s', async (_what, step) => {
    const { runSteps, log } = setUp();
    await runSteps(step());
    expect(log).toEqual([expect.stringMatching(new RegExp(`^jmskit: ${JOB_FAILED}.*$`))]);
  });

  test('keeps the error out of its event', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const { runSteps } = setUp({ jms, events: { kind: 'queue', name: 'events' } });
    await runSteps(taskStep('step', faulty));
    const event = await jms.template.receiveAndConvert('events', { ...PATIENT, selector: "event = 'jobEnded'" });
    expect(Object.keys(event).sort()).toEqual(['event', 'executionId', 'failure', 'job', 'status']);
  });
});

test('a worker logs the stack of its error, and the manager logs the text', async () => {
  const jms = recordingClient({ url: `memory://${randomUUID()}` });
  const { jobs, run, log } = setUp({ jms });
  const job = defineJob('remote', {
    steps: () => chunkStep('step', [1], { remote: true }).process(faulty).write(discard),
  });
  jobs.work(job);
  await jms.start();
  await run(job);
  expect(log).toEqual([
    withStack("A worker failed on the step 'step' in execution 1 of the job 'remote'"),
    "jmskit: The execution 1 of the job 'remote' failed. The step 'step' failed. Broken",
  ]);
});

test.each([
  ['folder', (jobs, job, options) => jobs.launchOnFile(path.dirname(fileWith('x')), job, { ...options, settle: 10 })],
  ['schedule', (jobs, job, options) => jobs.launchOnSchedule('* * * * * *', job, options)],
])("a %s trigger logs the stack of an error in 'parameters'", async (_kind, start) => {
  const { jobs, log } = setUp();
  start(jobs, defineJob('job', { steps: () => [] }), { parameters: faulty });
  await until(() => log[0]).toEqual(withStack("The job 'job' could not be launched"));
});

test('an event that a send middleware fails is logged with the stack', async () => {
  const { runSteps, log } = setUp({ jms: recordingClient({ url: 'memory://', middleware: [{ send: faulty }] }) });
  await runSteps([]);
  await until(() => log[0]).toEqual(withStack('The event jobStarted'));
});
