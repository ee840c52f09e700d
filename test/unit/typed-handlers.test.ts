import { JmsListener, queue, textMessage } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { gate, range, thrownBy, until } from '../support/async.js';
import { clientOnTestBroker } from '../support/test-client.js';

const created = queue('orders', { type: 'created', schema: z.object({ id: z.number() }) });
const paid = queue('orders', { type: 'paid', schema: z.object({ amount: z.number() }) });
const ignore = () => undefined;

test('decorated methods share a consumer, each with its schema, and the one without a type gets the rest', async () => {
  const { broker, jms, send } = clientOnTestBroker();
  const seen = [];
  class Orders {
    @JmsListener('orders')
    other(payload) {
      seen.push(['other', payload]);
    }
    @JmsListener(created)
    create(order) {
      seen.push(['create', order]);
    }
    @JmsListener(queue('orders', { schema: paid.schema }), { type: 'paid' })
    pay(payment) {
      seen.push(['pay', payment]);
    }
  }
  const [container, ...others] = jms.register(new Orders());
  await jms.start();
  await send(created, [{ id: 1 }]);
  await send('orders', [{ amount: 2 }], { properties: { __TypeId__: 'paid' } });
  await send('orders', ['unknown'], { type: 'toString' });
  await send('orders', ['none']);
  await send('orders', [{ id: 3 }], { type: 'paid' });
  expect(seen).toEqual([
    ['create', { id: 1 }],
    ['pay', { amount: 2 }],
    ['other', 'unknown'],
    ['other', 'none'],
  ]);
  expect(broker.deadLetters()).toMatchObject([{ properties: { jmskitFailureListener: 'Orders.pay' } }]);
  expect([others, container.handlers.map(({ type }) => type)]).toEqual([[], [undefined, 'created', 'paid']]);
});

test('a message without a type is dead-lettered with that reason if there is no fallback', async () => {
  const { broker, jms, send } = clientOnTestBroker();
  jms.listen(created, ignore);
  await jms.start();
  await send('orders', [{ id: 1 }]);
  expect(broker.deadLetters()[0].properties.jmskitFailureReason).toMatch(/without a type.*take 'created'/);
});

test('the concurrency and the groups that one handler states apply across all', async () => {
  const { jms } = clientOnTestBroker();
  const running = [];
  const finish = gate();
  const handler = async ({ key }) => {
    running.push(key);
    await finish.opened;
  };
  jms.listen('q', handler, { type: 'a', groupBy: ({ key }) => key });
  const container = jms.listen('q', handler, { type: 'b', concurrency: 3 });
  await jms.start();
  for (const [index, key] of [1, 1, 2, 2, 3, 4].entries())
    await jms.template.convertAndSend('q', { key }, { type: index % 2 === 0 ? 'a' : 'b' });
  await until(() => running).toEqual([1, 2, 3]);
  expect(container.concurrency).toBe(3);
  finish.open();
  await until(() => running).toHaveLength(6);
});

test('each handler has its own retries, replies, middleware and overrides', async () => {
  const { broker, jms, send } = clientOnTestBroker({ listeners: { second: { retry: { maxAttempts: 2 } } } });
  const wrapped = [];
  const middleware = [{ handle: ({ listener }, next) => next().finally(() => wrapped.push(listener)) }];
  jms.listen('q', () => 'done', { type: 'a', name: 'first', sendTo: queue('out', { type: 'receipt' }) });
  jms.listen('q', () => Promise.reject(new Error('no')), { type: 'b', name: 'second', middleware });
  await jms.start();
  await send('q', [1], { type: 'a' });
  await send('q', [2], { type: 'b' });
  await broker.skipDelays();
  expect(broker.sent('out')).toMatchObject([{ type: 'receipt' }]);
  expect([wrapped, jms.events.listenerError.map(({ listener }) => listener)]).toEqual([
    ['second', 'second'],
    ['second', 'second'],
  ]);
});

test.each([false, true])('a batch is split where the type changes, with transacted %s', async (transacted) => {
  const { broker, jms } = clientOnTestBroker();
  const batches = [];
  for (const type of ['a', 'b'])
    jms.listen('q', (batch) => void batches.push([type, ...batch]), { type, batch: { size: 6 }, transacted });
  for (const [number, type] of [...'aabxba'].entries()) await jms.template.convertAndSend('q', number, { type });
  await jms.start();
  await broker.idle();
  expect(batches).toEqual([
    ['a', 0, 1],
    ['b', 2],
    ['b', 4],
    ['a', 5],
  ]);
  expect((await jms.health()).listeners).toMatchObject([{ handled: 5, deadLettered: 1, inFlight: 0 }]);
});

test("a send's own type overrides the destination's, and that the message's", async () => {
  const { broker, jms } = clientOnTestBroker();
  const typed = queue('q', { type: 'destination' });
  await jms.template.convertAndSend(typed, 1, { type: 'send' });
  await jms.template.send(typed, textMessage('x', { type: 'message' }));
  await jms.template.destination(typed).convertAndSend(1);
  expect(broker.sent().map(({ type }) => type)).toEqual(['send', 'destination', 'destination']);
});

describe('on a started client', () => {
  test('handlers that are added together get the waiting messages', async () => {
    const { broker, jms, send } = clientOnTestBroker();
    await jms.start();
    await send(paid, [{ amount: 1 }]);
    const seen = [];
    jms.listen(created, ignore);
    jms.listen(paid, (payment) => void seen.push(payment), { prefetch: 5, circuitBreaker: true });
    await until(() => seen).toHaveLength(1);
    expect(broker.deadLetters()).toEqual([]);
  });

  test('a later handler may change only the concurrency', async () => {
    const { jms } = clientOnTestBroker();
    const container = jms.listen(created, ignore);
    await jms.start();
    expect(thrownBy(() => jms.listen(paid, ignore, { prefetch: 5 }))).toMatchObject({ code: 'ILLEGAL_STATE' });
    expect([jms.listen(paid, ignore, { concurrency: 2 }), container.concurrency]).toEqual([container, 2]);
  });
});

test.each([
  [[{ type: 'a' }, { type: 'a' }], "of the type 'a'"],
  [[{ type: 'a' }, {}, {}], 'that no other handler takes'],
  [[{}, {}, { type: 'a' }], 'that no other handler takes'],
  [[{ type: 'a', concurrency: 2 }, { type: 'b' }, { type: 'c', concurrency: 3 }], "'concurrency'"],
  [[{ type: 'a', whenExhausted: 'discard' }, { type: 'b' }], "'whenExhausted'"],
  [[{ type: 'a' }, { type: 'b', acknowledge: 'client' }], "'acknowledge'"],
  [[{ type: 'a' }, { type: 'b', batch: { size: 2 } }], "'batch'"],
  [
    [
      { type: 'a', retry: { mode: 'resend' } },
      { type: 'b', retry: { mode: 'resend', maxAttempts: 9 } },
    ],
    "'retry'",
  ],
])('refuses the last of the handlers %j', (handlers, problem) => {
  const { jms } = clientOnTestBroker();
  for (const options of handlers.slice(0, -1)) jms.listen('q', ignore, options);
  expect(thrownBy(() => jms.listen('q', ignore, handlers.at(-1))).message).toContain(problem);
});

test('register() adds no handler if one is refused', () => {
  const { jms } = clientOnTestBroker();
  const container = jms.listen(created, ignore);
  class Orders {
    @JmsListener(paid)
    pay() {}
    @JmsListener(created)
    create() {}
  }
  expect(thrownBy(() => jms.register(new Orders())).code).toBe('INVALID_ARGUMENT');
  expect(container.handlers).toHaveLength(1);
});

test('listeners that compete for a queue with different schemas are warned of once, at the start', async () => {
  const { jms, lines } = clientOnTestBroker();
  const [one, other] = [created, paid].map(({ schema }) => queue('q', { schema }));
  jms.listen(one, ignore, { name: 'one' });
  jms.listen(other, ignore, { name: 'other' });
  for (const number of range(2)) {
    jms.listen(queue('same', { schema: one.schema }), ignore);
    jms.listen(queue('selected', { schema: [one, other][number].schema }), ignore, { selector: `n = ${number}` });
  }
  await jms.start();
  jms.listen('late', ignore);
  expect(lines).toEqual([expect.stringMatching(/'one' and 'other' compete for the queue 'q'.*'type'/)]);
});
