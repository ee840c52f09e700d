import { NonRetryableError, topic } from 'jmskit';
import { expect, test } from 'vitest';
import { collect, numerically, range, thrownBy } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

/** A listener whose dependency is down until the test says otherwise. */
async function duringOutage(options, destination = 'q') {
  const subject = clientOnTestBroker();
  const dependency = { isUp: false, poison: [] };
  const calls = [];
  const handled = [];
  const handler = (number, { attempt }) => {
    calls.push({ number, attempt });
    if (!dependency.isUp || dependency.poison.includes(number)) throw new Error('The database is down');
    handled.push(number);
  };
  const container = subject.jms.listen(destination, handler, { circuitBreaker: true, ...options });
  await subject.jms.start();
  const deadLettered = () => subject.broker.deadLetters().map(({ body }) => Number(body.value));
  return { ...subject, container, dependency, calls, handled, deadLettered };
}

test.each([
  {},
  { concurrency: 8 },
  { concurrency: 50 },
  { retry: { maxAttempts: 1 } },
  { retry: { mode: 'resend' } },
  { transacted: true, concurrency: 3 },
  { groupBy: (number) => number % 2, concurrency: 4 },
])('of 200 messages, an outage of six seconds dead-letters two at most: %j', async (options) => {
  const { broker, jms, send, dependency, handled, deadLettered } = await duringOutage(options);
  await send('q', range(200));
  await broker.advance(6_000);
  expect(await jms.health()).toMatchObject({
    status: 'down',
    reason: expect.stringMatching(/circuit breaker is open.*The database is down/),
    listeners: [{ circuit: 'open', state: 'running', inFlight: 0, held: 0 }],
  });
  dependency.isUp = true;
  await broker.advance(12_000);
  expect(deadLettered().length).toBeLessThanOrEqual(2);
  expect([...handled, ...deadLettered()].sort(numerically)).toEqual(range(200));
  expect([jms.events.circuitOpened.length, jms.events.circuitClosed]).toEqual([1, [{ listener: 'q' }]]);
});

test('a long outage costs two calls a round and no attempt, and the order holds after it', async () => {
  const { broker, send, dependency, calls, handled, deadLettered } = await duringOutage();
  await send('q', range(300));
  await broker.advance(4_000);
  calls.length = 0;
  await broker.advance(1_200_000, { timeout: 30_000 });
  expect(calls.length).toBeLessThanOrEqual(2 * (3 + 1_200 / 8));
  expect(new Set(calls.map(({ attempt }) => attempt))).toEqual(new Set([1]));
  expect(Math.max(...calls.map(({ number }) => number))).toBeLessThan(2 + 10 + 100);
  dependency.isUp = true;
  await broker.advance(10_000);
  expect([deadLettered(), handled]).toEqual([[0, 1], range(300).slice(2)]);
});

test('the attempts that a message used before the circuit opened still count', async () => {
  const { broker, send, dependency, calls } = await duringOutage({ concurrency: 3 });
  dependency.poison = [0];
  await send('q', [0]);
  await broker.advance(700);
  await send('q', [1, 2]);
  dependency.isUp = true;
  await broker.skipDelays();
  expect(calls.filter(({ number }) => number === 0).map(({ attempt }) => attempt)).toEqual([1, 2, 3, 3]);
  expect(broker.deadLetters()).toMatchObject([{ properties: { jmskitFailureAttempts: 3 } }]);
});

test('one message that keeps failing, or failures that are not worth a retry, do not open it', async () => {
  const { broker, jms, send } = clientOnTestBroker();
  const handler = (number) => {
    throw number === 0 ? new Error('poison') : new NonRetryableError('invalid');
  };
  jms.listen('q', handler, { circuitBreaker: true, retry: { maxAttempts: 9 } });
  await jms.start();
  await send('q', range(9));
  await broker.skipDelays();
  expect([broker.deadLetters().length, jms.events.circuitOpened]).toEqual([9, []]);
});

test.each([{}, { concurrency: 10 }, { prefetch: 1 }])('a run of poison messages ends: %j', async (options) => {
  const { broker, jms, send, dependency, handled, deadLettered } = await duringOutage(options);
  Object.assign(dependency, { isUp: true, poison: range(15) });
  await send('q', range(30));
  await broker.skipDelays({ timeout: 30_000 });
  expect([deadLettered().sort(numerically), handled.sort(numerically)]).toEqual([range(15), range(30).slice(15)]);
  expect((await jms.health()).status).toBe('up');
});

test('a poison message at the head of the only group is dead-lettered, and the group stays in order', async () => {
  const { broker, send, dependency, calls, handled, deadLettered } = await duringOutage({ concurrency: 4 });
  await send('q', range(20), { groupId: 'one' });
  await broker.advance(12_000);
  expect(Math.max(...calls.map(({ number }) => number))).toBe(2);
  Object.assign(dependency, { isUp: true, poison: [2] });
  await broker.advance(12_000);
  expect([deadLettered(), handled]).toEqual([[0, 1, 2], range(20).slice(3)]);
  expect(calls.at(-17)).toMatchObject({ number: 3 });
});

test('it stays open across a lost connection, and a paused listener does not probe', async () => {
  const { broker, container, send, dependency, calls, handled } = await duringOutage({ concurrency: 3 });
  await send('q', range(5));
  broker.disconnect();
  await broker.reconnect();
  container.pause();
  dependency.isUp = true;
  await broker.advance(60_000);
  expect(calls).toHaveLength(3);
  container.resume();
  await broker.idle();
  expect(handled).toEqual(range(5));
});

test('a stop requeues the waiting messages, and a start closes the circuit', async () => {
  const { broker, jms, container, send, dependency, handled } = await duringOutage({ concurrency: 3 });
  await send('q', range(5));
  await container.stop();
  expect(await collect(jms.template.browse('q'))).toHaveLength(5);
  dependency.isUp = true;
  await container.start();
  await broker.idle();
  expect([handled, jms.events.circuitClosed.length]).toEqual([range(5), 1]);
});

test('a stop dead-letters the failed messages that a subscription would take with it', async () => {
  const { container, send, deadLettered } = await duringOutage({ concurrency: 3 }, topic('news'));
  await send(topic('news'), range(3));
  await container.stop();
  expect(deadLettered()).toEqual(range(3));
});

test('the thresholds come from the defaults, the listener and the configuration', async () => {
  const { jms, send, lines } = clientOnTestBroker({
    defaults: { listener: { circuitBreaker: { threshold: 1 } } },
    listeners: { off: { circuitBreaker: false } },
  });
  const fail = () => Promise.reject(new Error('down'));
  for (const name of ['on', 'off']) jms.listen(name, fail, { circuitBreaker: true });
  await jms.start();
  for (const name of ['on', 'off']) await send(name, [1]);
  expect((await jms.health()).listeners.map(({ circuit }) => circuit)).toEqual(['open', undefined]);
  expect(lines).toContainEqual(expect.stringContaining("circuit breaker of the listener 'on' has opened"));
  expect(thrownBy(() => jms.listen('q', fail, { circuitBreaker: { treshold: 2 } })).message).toContain(
    "Did you mean 'threshold'?",
  );
});
