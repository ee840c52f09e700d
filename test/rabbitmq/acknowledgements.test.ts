import { expect, test } from 'vitest';
import { range, until } from '../support/async.js';
import { PATIENT, bodies, recordingClient, take, unique } from '../support/clients.js';
import { proxyTo } from '../support/proxy.js';
import { url } from '../support/target.js';

test('batched acknowledgements neither wait for a slow neighbour nor cover it', async () => {
  const proxy = await proxyTo(url);
  const name = unique();
  const handled = [];
  const slow = ['3', '40'];
  const jms = recordingClient({ url: proxy.url });
  const { template } = recordingClient({ url });
  await Promise.all(range(100).map((n) => template.convertAndSend(name, String(n))));
  const handler = async (n, { signal }) => {
    if (slow.includes(n)) await new Promise((resolve) => signal.addEventListener('abort', resolve));
    else handled.push(n);
  };
  // With a prefetch of ten, the hundred messages arrive only as earlier ones are acknowledged.
  jms.listen(name, handler, { concurrency: 4, prefetch: 10 });
  await jms.start();
  await until(() => handled.length).toBe(98);

  proxy.isDown = true;
  proxy.cut();
  const returned = [];
  while (!slow.every((n) => returned.includes(n)))
    returned.push(...bodies(await take(() => template.receive(name, PATIENT), 1)));
  // The disconnect may have lost the acknowledgements of the last ten messages.
  expect(returned.filter((n) => Number(n) < 90).sort()).toEqual(slow);
});

test('a consumer that stops prefetching just after a commit leaves a quorum queue in order', async () => {
  const jms = recordingClient({ url: `${url}?queueType=quorum` });
  await jms.start();
  const runs = range(12).map(async () => {
    const name = unique();
    const seen = [];
    await Promise.all(range(16).map((n) => jms.template.convertAndSend(name, n, { groupId: 'one' })));
    const handler = (n) => void (seen.push(n) === 2 && container.setConcurrency(2));
    const container = jms.listen(name, handler, { transacted: true });
    await until(() => seen.length).toBe(16);
    return seen;
  });
  expect(await Promise.all(runs)).toEqual(range(12).map(() => range(16)));
});
