// A listener under random messages and commands, against a model of what has to become of each message.
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { NonRetryableError, createJms, queue, textMessage } from 'jmskit';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { collect, numerically } from '../support/async.js';
import { fallible } from '../support/fallible.js';

const MAX_ATTEMPTS = 3;
const input = queue('in', { schema: z.number() });

const anyOptions = fc.record({
  concurrency: fc.integer({ min: 1, max: 4 }),
  prefetch: fc.option(fc.integer({ min: 1, max: 9 }), { nil: undefined, freq: 2 }),
  transacted: fc.boolean(),
  batch: fc.option(fc.record({ size: fc.integer({ min: 1, max: 4 }), maxWait: fc.nat(1) }), {
    nil: undefined,
    freq: 2,
  }),
  mode: fc.constantFrom('inPlace', 'resend'),
});
const anySend = fc.record({
  type: fc.constant('send'),
  groupId: fc.constantFrom(undefined, 'a', 'b', 'c'),
  /** How many attempts fail. */
  failures: fc.constantFrom(0, 0, 0, 1, 2, 3, 'forGood', 'unreadable'),
  ticks: fc.nat(4),
});
const anyCommand = fc.oneof(
  { arbitrary: anySend, weight: 8 },
  { arbitrary: fc.record({ type: fc.constantFrom('pause', 'resume', 'restart', 'cut', 'wait', 'wait') }), weight: 4 },
  fc.record({ type: fc.constant('resize'), concurrency: fc.integer({ min: 1, max: 4 }) }),
);

const isDoomed = ({ failures }) => typeof failures === 'string' || failures >= MAX_ATTEMPTS;

async function run({ mode, ...options }, commands) {
  const transport = fallible();
  const logger = { warn() {}, error() {} };
  await using observer = createJms({ transport: transport.broker });
  await using jms = createJms({ transport, logger, reconnect: { initialDelay: 0 } });
  const sends = [];
  const succeeded = [];
  const broken = [];
  const busyGroups = new Set();
  let running = 0;

  const handler = async (payload, { attempt }) => {
    const numbers = [payload].flat();
    const groups = new Set(numbers.flatMap((n) => sends[n].groupId ?? []));
    running++;
    if (running > highestLimit) broken.push('too many handlers');
    if (numbers.length > (options.batch?.size ?? 1)) broken.push('too large a batch');
    for (const group of groups)
      if (busyGroups.size === busyGroups.add(group).size) broken.push('a group ran twice at once');
    try {
      for (const n of numbers) {
        if (options.transacted) await jms.template.convertAndSend('out', n);
        for (let tick = 0; tick < sends[n].ticks; tick++) await setImmediate();
        if (sends[n].failures === 'forGood') throw new NonRetryableError('for good');
        if (attempt <= sends[n].failures || isDoomed(sends[n])) throw new Error('for now');
      }
      succeeded.push(...numbers);
    } finally {
      running--;
      for (const group of groups) busyGroups.delete(group);
    }
  };
  let highestLimit = options.concurrency;
  const container = jms.listen(input, handler, {
    ...options,
    retry: { maxAttempts: MAX_ATTEMPTS, initialDelay: 0, mode },
  });
  await jms.start();

  const COMMANDS = {
    send(send) {
      const n = sends.push(send) - 1;
      return observer.template.send(input, textMessage(send.failures === 'unreadable' ? `#${n}` : String(n)), {
        groupId: send.groupId,
      });
    },
    pause: () => container.pause(),
    resume: () => container.resume(),
    restart: () =>
      container
        .stop()
        .then(() => container.start())
        .catch(() => container.start()),
    cut: () => transport.cut(),
    wait: () => new Promise((resolve) => setTimeout(resolve, 1)),
    resize({ concurrency }) {
      highestLimit = Math.max(highestLimit, concurrency);
      container.setConcurrency(concurrency);
    },
  };
  for (const command of commands) await COMMANDS[command.type](command);
  container.resume();

  const numbersIn = async (name) =>
    (await collect(observer.template.browse(name))).map(({ body }) => Number(body.value.replace('#', '')));
  const distinct = (numbers) => [...new Set(numbers)].sort(numerically);
  const expected = (doomed) => sends.flatMap((send, n) => (isDoomed(send) === doomed ? [n] : []));
  const outcome = async () => {
    const handled = options.transacted ? await numbersIn('out') : succeeded;
    return [distinct(handled), distinct(await numbersIn('in.DLQ'))];
  };
  await expect.poll(outcome, { interval: 1, timeout: 10_000 }).toEqual([expected(false), expected(true)]);
  await jms.close();
  expect(broken).toEqual([]);

  const effects = options.transacted ? await numbersIn('out') : succeeded;
  if (options.transacted || commands.every(({ type }) => type !== 'cut')) {
    expect([...effects, ...(await numbersIn('in.DLQ'))].sort(numerically)).toEqual(sends.map((_send, n) => n));
    expect(await numbersIn('in')).toEqual([]);
  }
  for (const group of 'abc') {
    const order = [...new Set(effects)].filter((n) => sends[n].groupId === group);
    expect(order).toEqual(order.toSorted(numerically));
  }
}

test('each message is handled or dead-lettered, within the limits and in the order of its group', async () => {
  const commands = fc.array(anyCommand, { maxLength: 40, size: 'max' });
  await fc.assert(fc.asyncProperty(anyOptions, commands, run), {
    seed: Number(process.env.JMSKIT_SEED ?? 1),
    numRuns: 150,
    endOnFailure: true,
  });
}, 120_000);
