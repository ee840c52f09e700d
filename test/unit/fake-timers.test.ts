import { createJms } from 'jmskit';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { failureOf, gate } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

const TIMERS = ['setTimeout', 'clearTimeout', 'setImmediate', 'clearImmediate', 'setInterval', 'clearInterval'];
beforeEach(() => void vi.useFakeTimers({ toFake: [...TIMERS, 'Date', 'performance', 'queueMicrotask'] }));
afterEach(() => void vi.useRealTimers());

test('the embedded broker sends, receives, replies, commits and closes, and its delays follow the fake clock', async () => {
  const jms = createJms({ url: 'memory://' });
  jms.listen('double', (number) => number * 2);
  await jms.start();
  expect(await jms.template.convertSendAndReceive('double', 21)).toBe(42);
  await jms.transaction(() => jms.template.convertAndSend('q', 'now'));
  await jms.template.convertAndSend('q', 'later', { deliveryDelay: 60_000 });
  expect(await jms.template.receiveAndConvert('q')).toBe('now');
  expect(await jms.template.receive('q', { timeout: 0 })).toBeUndefined();
  vi.advanceTimersByTime(60_000);
  expect(await jms.template.receiveAndConvert('q')).toBe('later');
  expect((await jms.health()).status).toBe('up');
  await jms.close();
});

test('the test broker keeps its own clock, and reconnects', async () => {
  const { broker, jms, send } = clientOnTestBroker();
  jms.listen('q', () => Promise.reject(new Error('no')));
  await jms.start();
  broker.disconnect();
  await broker.reconnect();
  await send('q', [1]);
  await broker.skipDelays();
  expect(broker.deadLetters()).toHaveLength(1);
  await jms.close();
});

test("the test broker's waits time out in real time", async () => {
  const { broker, jms } = clientOnTestBroker();
  const finish = gate();
  jms.listen('q', () => finish.opened);
  await jms.start();
  await jms.template.convertAndSend('q', 1);
  expect((await failureOf(broker.idle({ timeout: 50 }))).message).toContain('a handler has not finished');
  finish.open();
  await jms.close();
});
