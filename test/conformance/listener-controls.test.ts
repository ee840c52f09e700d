// The options that route and hold back a listener's work. test/unit has their finer points.
import { jsonConverter, queue } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { numerically, range, until } from '../support/async.js';
import { PATIENT, unique } from '../support/clients.js';
import { capabilities, client, listening, sendAll } from './subject.js';

test('handlers with types share one consumer in order, and an unknown type is dead-lettered', async () => {
  const name = unique();
  const created = queue(name, { type: 'order.created', schema: z.object({ id: z.number() }) });
  const paid = queue(name, { type: 'order.paid', schema: z.object({ amount: z.number() }) });
  const converter = jsonConverter({ typeIdProperty: 'kind', typeId: 'com.example.Refund' });
  const seen = [];
  const jms = client();
  jms.listen(created, (order) => void seen.push(order));
  jms.listen(paid, (payment) => void seen.push(payment));
  jms.listen(queue(name, { converter }), (refund) => void seen.push(refund), { type: 'com.example.Refund' });
  await jms.start();
  const inOrder = capabilities.groups === 'refused' ? {} : { groupId: 'one' };
  await jms.template.convertAndSend(created, { id: 1 }, inOrder);
  await jms.template.convertAndSend(paid, { amount: 2 }, inOrder);
  await jms.template.convertAndSend(name, { id: 3 }, { type: 'order.lost', ...inOrder });
  await jms.template.convertAndSend(queue(name, { converter }), { refund: 4 }, inOrder);
  await until(() => seen).toEqual([{ id: 1 }, { amount: 2 }, { refund: 4 }]);
  expect(jms.listeners).toHaveLength(1);
  expect(await jms.template.receive(`${name}.DLQ`, PATIENT)).toMatchObject({
    type: 'order.lost',
    properties: { jmskitFailureReason: expect.stringContaining("unknown type 'order.lost'"), jmskitFailureAttempts: 1 },
  });
});

describe('a circuit breaker', () => {
  const transacted = capabilities.transactedReceives === 'refused' ? [] : [{ transacted: true }];

  test.each([{}, { concurrency: 4 }, { prefetch: 1 }, { batch: { size: 4, maxWait: 20 } }, ...transacted])(
    'keeps the messages through an outage, and a poison message does not keep it open: %j',
    async (options) => {
      const dependency = { isUp: false, poison: undefined, failures: 0 };
      const handled = [];
      const handler = (payload) => {
        const numbers = [payload].flat();
        dependency.failures++;
        if (!dependency.isUp || numbers.includes(dependency.poison)) throw new Error('down');
        handled.push(...numbers);
      };
      const { jms, name } = await listening(handler, {
        retry: { maxAttempts: 2, initialDelay: 0 },
        circuitBreaker: { initialDelay: 5, maxDelay: 20 },
        ...options,
      });
      await sendAll(jms, name, range(14));
      await until(() => jms.events.circuitOpened).toMatchObject([{ listener: name, error: { message: 'down' } }]);
      const failuresAtOpening = dependency.failures;
      await until(() => dependency.failures).toBeGreaterThan(failuresAtOpening + 8);
      expect(await jms.health()).toMatchObject({ status: 'down', reason: expect.stringContaining('circuit breaker') });

      const deadLettered = () => jms.events.deadLetter.map(({ message }) => Number(message.body.value));
      const failed = jms.events.listenerError.flatMap(({ message }) => (message ? Number(message.body.value) : []));
      dependency.poison = Math.min(...failed.filter((number) => !deadLettered().includes(number)));
      dependency.isUp = true;
      await until(() => [...handled, ...deadLettered()].sort(numerically)).toEqual(range(14));
      expect(deadLettered()).toContain(dependency.poison);
      expect(deadLettered().length).toBeLessThanOrEqual(3);
      expect(await jms.health()).toMatchObject({ status: 'up', listeners: [{ circuit: 'closed' }] });
    },
  );
});

test('the wait for a rate limit does not count toward the timeout', async () => {
  const starts = [];
  const { jms, name } = await listening(() => void starts.push(performance.now()), {
    concurrency: 4,
    rateLimit: { max: 2, duration: 150 },
    timeout: 100,
  });
  const before = performance.now();
  await sendAll(jms, name, range(6));
  await until(() => starts).toHaveLength(6);
  expect(starts[4] - before).toBeGreaterThanOrEqual(300);
  expect(jms.events.listenerError).toEqual([]);
});
