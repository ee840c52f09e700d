import { setTimeout } from 'node:timers/promises';
import { topic } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { CLEAN_EXIT, startWorker } from '../faults/worker.js';
import { failureOf, gate, numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, unique } from '../support/clients.js';
import { url } from '../support/target.js';
import { bareAdmin, client, offsetsOf, sharesOf } from './bare.js';

const sendAll = ({ template }, name, numbers, keyOf = String) =>
  Promise.all(numbers.map((n) => template.convertAndSend(name, n, { groupId: keyOf(n) })));

async function listening(name, handler, options, parameters = 'partitions=4') {
  const jms = client(parameters);
  const container = jms.listen(name, handler, options);
  await jms.start();
  return { jms, container };
}

test('an offset is committed only when everything before it is settled', async () => {
  const name = unique();
  const admin = bareAdmin();
  const slow = gate();
  const done = [];
  const handler = async (n) => void done.push(n === 2 ? await slow.opened : n);
  const { jms } = await listening(name, handler, { concurrency: 3 }, '');
  await sendAll(jms, name, range(10));
  await until(() => done.length).toBe(9);
  await until(() => offsetsOf(admin, `jmskit.${name}`)).toEqual([2]);
  await jms.template.receive(unique(), BRIEF);
  expect(await offsetsOf(admin, `jmskit.${name}`)).toEqual([2]);
  slow.open();
  await until(() => offsetsOf(admin, `jmskit.${name}`)).toEqual([10]);
});

test('each consumer group reads a queue from its start', async () => {
  const name = unique();
  const groups = [unique(), `${unique()} é&?`];
  await client().template.convertAndSend(name, 'x');
  for (const group of groups) {
    const { template } = client(`consumerGroup=${encodeURIComponent(group)}`);
    expect(await template.receiveAndConvert(name, PATIENT)).toBe('x');
    expect(await template.receive(name, BRIEF)).toBeUndefined();
    expect(await offsetsOf(bareAdmin(), group)).toEqual([1]);
  }
});

test('one group reads several queues', async () => {
  const jms = client(`consumerGroup=${unique()}`);
  const names = [unique(), unique()];
  const seen = [];
  for (const name of names) jms.listen(name, (text) => void seen.push(text));
  await jms.start();
  for (const name of names) await jms.template.convertAndSend(name, name);
  await until(() => seen.toSorted()).toEqual(names.toSorted());
});

test('a group that may not be read is named at the start', async () => {
  const jms = client('consumerGroup=forbidden.group');
  jms.listen(unique(), () => undefined);
  expect(await failureOf(jms.start())).toMatchObject({ code: 'NOT_AUTHORIZED' });
});

test.each([
  ['queue', (name) => [name, {}, `jmskit.${name}`]],
  ['durable subscription', (name) => [topic(name), { subscription: name, shared: true, durable: true }, name]],
  ['shared subscription', (name) => [topic(name), { subscription: name, shared: true }, `jmskit.shared.${name}`]],
])('the consumers of a %s divide its partitions', async (_kind, plan) => {
  const [destination, options, group] = plan(unique());
  const seen = [[], []];
  for (const list of seen) await listening(destination, (n) => void list.push(n), options);
  await until(() => sharesOf(group)).toEqual([2, 2]);
  await sendAll(client(), destination, range(40));
  await until(() => seen.flat().sort(numerically)).toEqual(range(40));
  expect(seen.map((list) => list.length > 0)).toEqual([true, true]);
});

test('transactions run side by side, one to a partition, and their number can change', async () => {
  const input = unique();
  const output = unique();
  const full = gate();
  const seen = [];
  let running = 0;
  const handler = async (n, { attempt }) => {
    running++;
    if (running === 3) full.open();
    await jms.template.convertAndSend(output, n);
    await full.opened;
    running--;
    if (n % 3 === 0 && attempt === 1) throw new Error('no');
  };
  const { jms, container } = await listening(input, handler, { transacted: true, retry: { initialDelay: 1 } });
  container.setConcurrency(3);
  await until(() => sharesOf(`jmskit.${input}`)).toEqual([1, 1, 2]);
  await sendAll(jms, input, range(30));
  await full.opened;
  container.setConcurrency(1);
  await listening(output, (n) => void seen.push(n));
  await until(() => seen.toSorted(numerically)).toEqual(range(30));
  await until(() => sharesOf(`jmskit.${input}`)).toEqual([4]);
  expect(seen).toHaveLength(30);
});

describe('a partition that moves', () => {
  test('repeats nothing and keeps each key in order, while consumers come and go', async () => {
    const name = unique();
    const producer = client('partitions=4');
    const seen = [];
    const handler = (n) => setTimeout(n % 4).then(() => void seen.push(n));
    const join = () => listening(name, handler, { concurrency: 4 });
    let sent = 0;
    let isSending = true;
    const sending = (async () => {
      for (; isSending; await setTimeout(10)) {
        const numbers = range(8).map((index) => sent + index);
        sent += numbers.length;
        await sendAll(producer, name, numbers, (n) => `${n % 16}`);
      }
    })();
    const first = await join();
    await join();
    await until(() => sharesOf(`jmskit.${name}`)).toEqual([2, 2]);
    await join();
    await until(() => sharesOf(`jmskit.${name}`)).toEqual([1, 1, 2]);
    await first.jms.close();
    await until(() => sharesOf(`jmskit.${name}`)).toEqual([2, 2]);
    isSending = false;
    await sending;
    await until(() => seen.length).toBeGreaterThanOrEqual(sent);
    const byKey = (numbers) => range(16).map((key) => numbers.filter((n) => n % 16 === key));
    expect(byKey(seen)).toEqual(byKey(range(sent)));
  });

  test('leaves a consumer that is stuck, whose transaction is then rolled back', async () => {
    const input = unique();
    const output = unique();
    const stuck = gate();
    const began = [];
    const seen = [];
    // Partition 1 is the one to move.
    const jms = client('partitions=2&handoverTimeout=300');
    const other = client();
    while ((await jms.template.convertAndSend(input, 'x')).partition !== 1);
    const relay =
      (template, name, wait) =>
      async (_text, { message }) => {
        if (message.partition !== 1) return;
        began.push(name);
        await template.convertAndSend(output, name);
        await wait;
      };
    const container = jms.listen(input, relay(jms.template, 'stuck', stuck.opened), { transacted: true });
    await jms.start();
    await until(() => began).toEqual(['stuck']);
    other.listen(input, relay(other.template, 'other'), { transacted: true });
    other.listen(output, (text) => void seen.push(text));
    await other.start();
    await until(() => seen).toEqual(['other']);
    stuck.open();
    await until(() => jms.events.listenerError[0]?.error).toMatchObject({
      code: 'TRANSACTION_ROLLED_BACK',
      message: expect.stringContaining('handoverTimeout'),
    });
    await container.stop();
    await other.template.convertAndSend(output, 'last');
    await until(() => seen).toEqual(['other', 'last']);
  });
});

describe.each([
  ['nothing is lost', false],
  ['a transacted relay publishes each message once', true],
])('while consumers join and are killed', (title, isRelay) => {
  test(title, { timeout: 120_000 }, async () => {
    const queue = unique();
    const outputs = isRelay ? unique() : undefined;
    const history = [];
    const relayed = [];
    const producer = client('partitions=6');
    const count = isRelay ? 600 : 3_000;
    if (isRelay) await listening(outputs, (n) => void relayed.push(n), { prefetch: 100 });
    await sendAll(producer, queue, [0]);
    const start = (name) =>
      startWorker({ role: 'member', url: `${url}?heartbeat=3000`, queue, outputs, name }, history);
    const workers = [start(0)];
    const step = count / 4;
    // Each new member gets its share, and is at work when the one before it is killed.
    for (const round of range(4)) {
      if (round > 0) workers.push(start(round));
      await workers[round].started;
      await sendAll(
        producer,
        queue,
        range(step).map((n) => 1 + round * step + n),
      );
      const isAtWork = () => history.some(({ name }) => name === round);
      // A member waits for n % 3 ms, and newer versions of Node.js warn of a negative delay.
      while (!isAtWork()) await sendAll(producer, queue, [-3 * (1 + history.length)]).then(() => setTimeout(200));
      if (round % 2 === 1) await workers[round - 1].kill();
    }
    const done = () => (isRelay ? relayed : history.map(({ n }) => n)).filter((n) => n >= 0);
    await expect.poll(() => new Set(done()).size, { timeout: 60_000 }).toBe(count + 1);
    for (const round of [1, 3]) expect(await workers[round].close()).toEqual(CLEAN_EXIT);
    if (isRelay) expect(done().sort(numerically)).toEqual(range(count + 1));
  });
});

test('a listener reads a partition that is added while it runs', async () => {
  const name = unique();
  const seen = [];
  for (const destination of [name, topic(name)])
    await listening(destination, (_n, { message }) => void seen.push(message.partition), {}, '');
  await bareAdmin().createPartitions({ topics: [{ name, count: 2, assignments: null }] });
  await until(async () => (await client().template.convertAndSend(name, 1)).partition).toBe(1);
  await expect.poll(() => seen.filter((partition) => partition === 1), { timeout: 40_000 }).toEqual([1, 1]);
});

test('a fixed reply queue serves one requester', async () => {
  const name = unique();
  const replyQueue = unique();
  await listening(name, (text) => text);
  const first = client('', { replyQueue });
  const second = client('', { replyQueue });
  expect(await first.template.convertSendAndReceive(name, 'a')).toBe('a');
  expect(await failureOf(second.template.convertSendAndReceive(name, 'b'))).toMatchObject({ code: 'IN_USE' });
  await first.close();
  expect(await second.template.convertSendAndReceive(name, 'c')).toBe('c');
});
