// The port's revoke(), driven by hand on the embedded broker. The Kafka suite has real rebalances.
import { once } from 'node:events';
import { ConnectionFactory, JmsError } from 'jmskit';
import { memory } from 'jmskit/memory';
import { expect, test } from 'vitest';
import { collect, gate, until } from '../support/async.js';
import { BRIEF, bodies, closeLater, recordingClient } from '../support/clients.js';

const OVERDUE = new JmsError('TIMEOUT', 'The partition has moved.');

/** The embedded broker, with a way to revoke deliveries by their bodies. */
function revocable() {
  const broker = memory();
  const deliveries = new Map();
  const accepted = [];
  const watched = (plan) => (delivery) => {
    const accept = delivery.accept.bind(delivery);
    const text = delivery.message.body.value;
    delivery.accept = () => {
      accepted.push(text);
      return accept();
    };
    deliveries.set(text, { delivery, plan });
    plan.onDelivery(delivery);
  };
  return {
    accepted,
    deliveries,
    async connect(...login) {
      const connection = await broker.connect(...login);
      const openSession = connection.openSession.bind(connection);
      connection.openSession = async (mode) => {
        const session = await openSession(mode);
        const subscribe = session.subscribe.bind(session);
        session.subscribe = (plan) => subscribe({ ...plan, onDelivery: watched(plan) });
        return session;
      };
      return connection;
    },
    revoke(...texts) {
      const expiry = new AbortController();
      const revoked = texts.map((text) => deliveries.get(text).delivery);
      const state = { isDone: false, expire: () => expiry.abort(OVERDUE) };
      state.done = deliveries
        .get(texts[0])
        .plan.revoke(revoked, expiry.signal)
        .then(() => {
          state.isDone = true;
        });
      return state;
    },
  };
}

async function listening(handler, options, texts, sendOptions) {
  const transport = revocable();
  const jms = recordingClient({ transport });
  for (const text of texts) await jms.template.convertAndSend('q', text, sendOptions);
  jms.listen('q', handler, options);
  await jms.start();
  await until(() => transport.deliveries.size).toBe(Math.min(texts.length, options.prefetch ?? Infinity));
  return { jms, transport };
}

test.each([
  ['prefetched', {}, undefined],
  ['queued behind their group', { concurrency: 3 }, { groupId: 'g' }],
])('deliveries that are %s are dropped, and a running one may finish', async (_title, options, sendOptions) => {
  const running = gate();
  const started = [];
  const handler = (text) => {
    started.push(text);
    return running.opened;
  };
  const { jms, transport } = await listening(
    handler,
    { ...options, prefetch: 3 },
    ['a', 'b', 'c', 'next'],
    sendOptions,
  );
  await until(() => started).toEqual(['a']);
  const revocation = transport.revoke('a', 'b', 'c');
  await jms.health();
  expect(revocation.isDone).toBe(false);
  running.open();
  await revocation.done;
  await until(() => transport.accepted).toEqual(['a', 'next']);
  expect([started, jms.events.listenerError]).toEqual([['a', 'next'], []]);
});

test.each([false, true])('a handler that overruns is aborted and reported (transacted: %s)', async (transacted) => {
  const reasons = [];
  const started = gate();
  const handler = async (text, { signal }) => {
    if (transacted) await jms.template.convertAndSend('out', text);
    started.open();
    if (text === 'slow') await once(signal, 'abort');
    reasons.push(signal.reason);
    return text;
  };
  const transport = revocable();
  const jms = recordingClient({ transport });
  jms.listen('q', handler, { transacted, sendTo: 'replies' });
  await jms.start();
  for (const text of ['slow', 'next']) await jms.template.convertAndSend('q', text);
  await started.opened;
  const revocation = transport.revoke('slow');
  revocation.expire();
  await revocation.done;
  await until(async () => (await jms.health()).listeners).toMatchObject([{ handled: 1, inFlight: 0 }]);
  expect(reasons).toEqual([OVERDUE, undefined]);
  const error = transacted ? { code: 'TRANSACTION_ROLLED_BACK', cause: OVERDUE } : OVERDUE;
  expect(jms.events.listenerError).toMatchObject([{ error, message: { body: { value: 'slow' } } }]);
  expect(transport.accepted).not.toContain('slow');
  expect(bodies(await collect(jms.template.browse('replies')))).toEqual(['next']);
  expect(bodies(await collect(jms.template.browse('out')))).toEqual(transacted ? ['next'] : []);
});

test.each(['before', 'during'])('a message that fails %s the revocation is not tried again', async (when) => {
  const failing = gate();
  const started = [];
  const handler = async (text) => {
    started.push(text);
    if (text === 'bad') throw await failing.opened;
  };
  const { jms, transport } = await listening(handler, { retry: { initialDelay: 1e6, maxDelay: 1e6 } }, ['bad', 'next']);
  await until(() => started).toEqual(['bad']);
  if (when === 'before') {
    failing.open(new Error('no'));
    await until(() => jms.events.listenerError).toHaveLength(1);
  }
  const revocation = transport.revoke('bad');
  failing.open(new Error('no'));
  await revocation.done;
  await until(() => transport.accepted).toEqual(['next']);
  expect([started, jms.events.deadLetter]).toEqual([['bad', 'next'], []]);
});

test('a batch that is being filled loses its revoked messages', async () => {
  const batches = [];
  const { jms, transport } = await listening(
    (texts) => void batches.push(texts),
    { batch: { size: 3, maxWait: 1e6 } },
    ['a', 'b'],
  );
  await transport.revoke('a').done;
  await jms.template.convertAndSend('q', 'c');
  await until(() => batches).toEqual([['b', 'c']]);
});

test('an acknowledgement in client mode counts until the time limit, and fails after it', async () => {
  const contexts = [];
  const { transport } = await listening((_text, context) => void contexts.push(context), { acknowledge: 'client' }, [
    'a',
    'b',
  ]);
  await until(() => contexts).toHaveLength(2);
  const revocation = transport.revoke('a', 'b');
  await contexts[0].acknowledge();
  revocation.expire();
  await expect(contexts[1].acknowledge()).rejects.toBe(OVERDUE);
  expect(transport.accepted).toEqual(['a']);
});

test("a session's consumer drops what it has prefetched, and does not redeliver what is revoked", async () => {
  const transport = revocable();
  const { template } = recordingClient({ transport });
  for (const text of ['a', 'b', 'c']) await template.convertAndSend('q', text);
  const connection = closeLater(await new ConnectionFactory({ transport }).createConnection());
  const session = await connection.createSession({ acknowledge: 'client' });
  const consumer = await session.createConsumer('q', { prefetch: 5 });
  await consumer.receive();
  const revocation = transport.revoke('a', 'b');
  await session.recover();
  await revocation.done;
  expect([(await consumer.receive()).body.value, await consumer.receive(BRIEF)]).toEqual(['c', undefined]);
});
