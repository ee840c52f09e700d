import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { gate, numerically, range, until } from '../support/async.js';
import { unique } from '../support/clients.js';
import { client, keysFor } from './bare.js';

/** A queue whose handlers all wait for one gate, so that `running` shows what runs side by side. */
function gatedQueue(partitions) {
  const jms = client(`partitions=${partitions}`);
  const name = unique();
  const finish = gate();
  const running = [];
  const handled = range(partitions).map(() => []);
  onTestFinished(() => finish.open());
  const handler = async (_text, { message: { partition, offset } }) => {
    running.push(partition);
    await finish.opened;
    handled[partition].push(offset);
  };
  const send = (partition, count, { size = 10, keys = 1 } = {}) => {
    const groups = keysFor(partition, partitions, keys);
    const sendOne = (n) => jms.template.convertAndSend(name, 'x'.repeat(size), { groupId: groups[n % keys] });
    return Promise.all(range(count).map(sendOne));
  };
  const listen = (options, handle = handler) => jms.listen(name, handle, { concurrency: 4, ...options }).start();
  return { jms, send, listen, finish, handled, running: () => running.toSorted(numerically) };
}

const byKey = (_text, message) => message.groupId;

describe.each([
  ['the default prefetch', {}],
  ['prefetch: 4', { prefetch: 4 }],
  ['groupBy', { groupBy: byKey }],
])('with %s, four keys on four partitions run side by side', (_title, options) => {
  test.each([
    ['a deep backlog', 1_500, 1_000],
    ['records larger than a fetch', 5, 2_500_000],
  ])('in %s', async (_backlog, count, size) => {
    const { send, listen, running, finish, handled } = gatedQueue(4);
    for (const partition of range(4)) await send(partition, count, { size });
    await listen(options);
    await until(running).toEqual(range(4));
    finish.open();
    await until(() => handled).toEqual(range(4).map(() => range(count)));
  });

  test('when one partition has filled the window first', async () => {
    const { jms, send, listen, running, finish, handled } = gatedQueue(4);
    await send(0, 3_000, { size: 1_000 });
    await listen(options);
    await until(running).toEqual([0]);
    for (const partition of [1, 2, 3]) {
      await send(partition, 50);
      await until(running).toEqual(range(partition + 1));
    }
    finish.open();
    await until(() => handled).toEqual([3_000, 50, 50, 50].map(range));
    expect(jms.events.listenerError).toEqual([]);
  });

  test('and one partition with many keys uses every handler', async () => {
    const { send, listen, running } = gatedQueue(4);
    await send(2, 100, { keys: 10 });
    await listen(options);
    await until(running).toEqual([2, 2, 2, 2]);
  });
});

test.each([
  ['prefetch: 4', { prefetch: 4 }],
  ['one handler', { concurrency: 1, prefetch: 1 }],
  ['a transacted listener', { concurrency: 1, transacted: true }],
])(
  'with more partitions than the window, and %s, no partition waits for the backlog of another',
  async (_title, options) => {
    const { send, listen } = gatedQueue(12);
    const order = [];
    for (const partition of range(12)) await send(partition, 6);
    await listen(options, (_text, { message }) => setTimeout(1).then(() => void order.push(message.partition)));
    await until(() => order.length).toBe(72);
    expect(new Set(order.slice(0, 24)).size).toBe(12);
  },
);

test('a partition whose handler is stuck leaves the window to the others', async () => {
  const { send, listen } = gatedQueue(4);
  const stuck = gate();
  const handled = range(4).map(() => []);
  await send(0, 200);
  await listen({ prefetch: 4 }, async (_text, { message: { partition, offset } }) => {
    handled[partition].push(offset);
    if (partition === 0) await stuck.opened;
  });
  await until(() => handled[0]).toEqual([0]);
  await Promise.all([1, 2, 3].map((partition) => send(partition, 200)));
  await until(() => handled).toEqual([1, 200, 200, 200].map(range));
  stuck.open();
  await until(() => handled[0]).toEqual(range(200));
});

test('a batch listener gets each record once and in order while the window is shared out anew', async () => {
  const { send, listen } = gatedQueue(2);
  const first = gate();
  const handled = [[], []];
  await send(0, 100);
  await listen({ concurrency: 2, batch: { size: 5, maxWait: 10 } }, async (_texts, { messages }) => {
    for (const { partition, offset } of messages) handled[partition].push(offset);
    if (messages[0].partition === 0) await first.opened;
  });
  await until(() => handled[0]).toEqual(range(5));
  await send(1, 5);
  await until(() => handled[1]).toEqual(range(5));
  first.open();
  await until(() => handled[0]).toEqual(range(100));
});
