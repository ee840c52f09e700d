import { topic } from 'jmskit';
import { afterEach, expect, test, vi } from 'vitest';
import { collect, range, thrownBy } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

afterEach(() => vi.useRealTimers());

async function limited(options, handle = () => undefined, destination = 'q') {
  const subject = clientOnTestBroker();
  const calls = [];
  const handler = (payload) => {
    calls.push(payload);
    return handle(payload);
  };
  const container = subject.jms.listen(destination, handler, { rateLimit: { max: 3, duration: 1_000 }, ...options });
  await subject.jms.start();
  return { ...subject, container, calls };
}

test.each([1, 2, 20])(
  'no span of the duration has more calls than the limit, at a concurrency of %i',
  async (concurrency) => {
    const { broker, send, calls } = await limited({ concurrency });
    await send('q', [0]);
    await broker.advance(600);
    await send('q', range(10).slice(1));
    const counts = [calls.length];
    for (const step of [399, 1, 599, 1, 400]) {
      await broker.advance(step);
      counts.push(calls.length);
    }
    expect(counts).toEqual([3, 3, 4, 4, 6, 7]);
    await broker.skipDelays();
    expect(calls).toEqual(range(10));
  },
);

test('a retry is a call, and so is a whole batch', async () => {
  const retrying = await limited({ retry: { maxAttempts: 5, initialDelay: 0 } }, () => Promise.reject(new Error('no')));
  await retrying.send('q', [0]);
  const batching = await limited({ batch: { size: 2 } });
  await batching.send('q', range(10));
  expect([retrying.calls.length, batching.calls.length]).toEqual([3, 3]);
});

test('a pause saves up no permits', async () => {
  const { broker, container, send, calls } = await limited({ concurrency: 20 });
  await send('q', range(3));
  container.pause();
  await send('q', range(12));
  await broker.advance(10_000);
  container.resume();
  await broker.idle();
  expect(calls).toHaveLength(6);
});

test('a stop does not wait for a permit, and requeues the message', async () => {
  const { jms, container, send } = await limited({ concurrency: 5 });
  await send('q', range(7));
  await container.stop();
  expect(await collect(jms.template.browse('q'))).toHaveLength(4);
});

test('a stop dead-letters a failed message that its subscription would take with it', async () => {
  const options = { retry: { maxAttempts: 5, initialDelay: 0 } };
  const { broker, container, send } = await limited(options, () => Promise.reject(new Error('no')), topic('news'));
  await send(topic('news'), [0]);
  await container.stop();
  expect(broker.deadLetters()).toMatchObject([{ properties: { jmskitFailureAttempts: 3 } }]);
});

test('a long wait is no stuck handler', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const { jms, send } = await limited({ rateLimit: { max: 1, duration: 3_600_000 } });
  await send('q', range(20));
  vi.setSystemTime(Date.now() + 1_800_000);
  expect((await jms.health()).status).toBe('up');
});

test.each([{ max: 1 }, { duration: 1 }, { max: 0, duration: 1 }, { max: 1, duration: 0 }, { max: 1.5, duration: 1 }])(
  'refuses the limit %j',
  (rateLimit) => {
    const { jms } = clientOnTestBroker();
    expect(thrownBy(() => jms.listen('q', () => undefined, { rateLimit })).message).toContain("of 'rateLimit' must be");
  },
);
