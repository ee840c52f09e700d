import { queue, textMessage } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { gate, numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, bodies, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { client, listening, sendAll, takeFrom, testWith } from './subject.js';

const retry = { maxAttempts: 2, initialDelay: 1 };
const NEVER = 600_000;

test('a full batch does not wait, and is acknowledged when its handler has resolved', async () => {
  const batches = [];
  const handler = (numbers, { messages }) => void batches.push({ numbers, texts: bodies(messages) });
  const { jms, name } = await listening(handler, { batch: { size: 30, maxWait: NEVER } });
  await sendAll(jms, name, range(61));
  await until(() => batches.map(({ numbers }) => numbers.length)).toEqual([30, 30]);
  for (const { numbers, texts } of batches) expect(texts).toEqual(numbers.map(String));
  await jms.close();
  const { template } = client();
  const all = [...batches.flatMap(({ numbers }) => numbers), await template.receiveAndConvert(name, PATIENT)];
  expect(traits.ordersBatches ? all : all.sort(numerically)).toEqual(range(61));
  expect(await template.receive(name, BRIEF)).toBeUndefined();
});

test('a batch that is not full is handled after maxWait', async () => {
  const batches = [];
  const { jms, name } = await listening((texts) => void batches.push(texts), { batch: { size: 10, maxWait: 50 } });
  await sendAll(jms, name, ['alone']);
  await until(() => batches).toEqual([['alone']]);
});

test('a batch waits for an earlier one that shares a group with it, and others go on', async () => {
  const stuck = gate();
  const seen = [];
  const handler = async (texts) => {
    if (seen.push(texts.join()) === 1) await stuck.opened;
  };
  const options = { batch: { size: 2, maxWait: NEVER }, concurrency: 3, groupBy: ([group]) => group };
  const { jms, name } = await listening(handler, options);
  await sendAll(jms, name, ['a1', 'b1', 'b2', 'c1', 'd1', 'd2', 'c2', 'e1']);
  await until(() => seen).toEqual(['a1,b1', 'd1,d2']);
  stuck.open();
  await until(() => seen.slice(2)).toEqual(['b2,c1', 'c2,e1']);
});

describe.each([false, true])('with transacted: %s', (transacted) => {
  const features = transacted ? ['transactions', 'transactedReceives'] : [];

  testWith(features, 'one bad message does not condemn the rest', async () => {
    const input = queue(unique(), { schema: z.number() });
    const output = unique();
    const calls = [];
    const handler = async (numbers) => {
      calls.push(numbers);
      if (transacted) for (const n of numbers) await jms.template.convertAndSend(output, n);
      if (numbers.includes(2)) throw new Error('two');
    };
    const { jms } = await listening(
      handler,
      { batch: { size: 4, maxWait: NEVER }, retry, transacted, groupBy: () => 1 },
      input,
    );
    await sendAll(jms, input, [1, 2, 10, 3]);
    for (const text of ['4', 'five', '6', '7']) await jms.template.send(input, textMessage(text));

    expect(bodies(await takeFrom(jms, `${input.name}.DLQ`, 2))).toEqual(['2', 'five']);
    await jms.close();
    expect(calls).toEqual([[1, 2, 10, 3], [1], [2], [2], [10], [3], [4, 6, 7]]);
    expect(jms.events.deadLetter.map(({ attempts }) => attempts)).toEqual([2, 1]);
    const other = client();
    if (transacted) expect(bodies(await takeFrom(other, output, 6)).map(Number)).toEqual([1, 10, 3, 4, 6, 7]);
    for (const name of [input, output]) expect(await other.template.receive(name, BRIEF)).toBeUndefined();
  });

  testWith(features, 'an array that the handler returns holds a reply for each message', async () => {
    const sendTo = unique();
    const double = (numbers) => numbers.map((n) => (n === 1 ? undefined : n * 2));
    const { jms, name } = await listening(double, { batch: { size: 3, maxWait: NEVER }, sendTo, transacted });
    await sendAll(jms, name, [1, 2, 3]);
    expect(
      bodies(await takeFrom(jms, sendTo, 2))
        .map(Number)
        .sort(numerically),
    ).toEqual([4, 6]);
  });
});
