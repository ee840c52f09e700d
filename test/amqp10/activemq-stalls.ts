// The refusals and stalls that ActiveMQ Classic, Artemis and HornetQ produce over both AMQP 1.0 and STOMP.
import { textMessage, topic } from 'jmskit';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { BrokerServer, managementUrlOf } from '../brokers/server.js';
import { administrator } from '../operations/subject.js';
import { failureOf, gate, range, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient, unique } from '../support/clients.js';
import { ports, targetName, url } from '../support/target.js';

export const [broker] = targetName.split('-');

const DEAD_LETTER = { properties: { jmskitFailureReason: 'no' } };

export const client = (brokerUrl = url) =>
  recordingClient({ url: targetName.endsWith('stomp') ? `${brokerUrl}?nonAtomicTransactions=true` : brokerUrl });

/** HornetQ creates no queue on first use. */
export async function newQueue(prefix?: string) {
  const name = unique(prefix);
  if (broker === 'hornetq') await administrator().createQueue(name);
  return name;
}

async function permitSends(name) {
  const admin = administrator();
  if (broker === 'classic') return admin.createQueue(`permit.${name}`);
  const [server, prefix] = broker === 'hornetq' ? ['core.server', 'jms.queue.'] : ['broker', ''];
  return admin.invoke(server, 'addSecuritySettings', [prefix + name, ...range(7).map(() => 'users')]);
}

/** Fills a queue that is limited to 100 kB. Artemis and HornetQ do not count large messages, and Classic lets one pass the limit. */
async function fill(name, brokerUrl = url) {
  if (broker === 'classic') return client(brokerUrl).template.convertAndSend(name, 'x'.repeat(110_000));
  // Over AMQP, Artemis would withhold credit instead of refusing.
  const { template } = client(`stomp://127.0.0.1:${ports.all}`);
  return failureOf(sendAll({ template }, name, Array(20).fill('x'.repeat(20_000))));
}

/** Each prepares a dead-letter queue that refuses, and returns its name, the cause in errors and a function that ends the refusal. */
export const REFUSALS = {
  async 'no permission'() {
    const deadLetter = await newQueue('forbidden');
    return { deadLetter, cause: /permission/, end: () => permitSends(deadLetter) };
  },
  async 'no such queue'() {
    const deadLetter = unique('manual');
    const cause = /to create|not exist|There is no|not-found|refused the message/;
    return { deadLetter, cause, end: () => administrator().createQueue(deadLetter) };
  },
};

/** Classic and Artemis's AMQP make a producer wait for room. The others refuse its message. */
const blocksProducers = broker === 'classic' || targetName === 'artemis-amqp';

async function fullQueue() {
  const deadLetter = await newQueue(broker === 'classic' ? 'small' : 'full');
  await fill(deadLetter);
  return { deadLetter, cause: /full|refused the message/i, end: () => administrator().purge(deadLetter) };
}

if (!blocksProducers) REFUSALS['a full queue'] = fullQueue;

const MODES = {
  plain: {},
  'prefetch: 1': { prefetch: 1 },
  transacted: { transacted: true },
  'transacted, prefetch: 1': { transacted: true, prefetch: 1 },
};

/** Listens with a handler that fails for texts that start with `bad`. Returns the other texts that it has seen. */
export function listenRejectingBad(jms, destination, options) {
  const handled = [];
  const handler = (text) => {
    if (text.startsWith('bad')) throw new Error('unusable');
    handled.push(text);
  };
  jms.listen(destination, handler, { retry: { maxAttempts: 1 }, ...options });
  return handled;
}

export async function sendAll(jms, destination, texts) {
  for (const text of texts) await jms.template.convertAndSend(destination, text);
}

export const refusalsOf = (jms) => jms.events.listenerError.filter(({ phase }) => phase === 'deadLetter');

export async function expectOnQueue(name, texts, brokerUrl = url) {
  const { template } = client(brokerUrl);
  for (const text of texts) expect(await template.receiveAndConvert(name, PATIENT)).toBe(text);
  expect(await template.receive(name, BRIEF)).toBeUndefined();
}

/** Runs a listener on `bad, a, b` until a retry of the dead letter has been refused too, beside another listener's handler. */
async function holdOne({ deadLetter, cause }, options, { bad = 'bad', brokerUrl = url } = {}) {
  const jms = client(brokerUrl);
  const name = await newQueue();
  const otherName = await newQueue();
  const release = gate();
  const signals = [];
  const handled = listenRejectingBad(jms, name, { deadLetter, ...options });
  jms.listen(otherName, (_text, { signal }) => {
    signals.push(signal);
    return release.opened;
  });
  await sendAll(jms, otherName, ['running']);
  await sendAll(jms, name, [bad, 'a', 'b']);
  await jms.start();
  await until(() => handled).toEqual(['a', 'b']);
  await until(() => refusalsOf(jms).length).toBeGreaterThan(1);
  await until(() => jms.health()).toMatchObject({
    status: 'up',
    listeners: [{ held: 1, handled: 2, deadLettered: 0 }, { inFlight: 1 }],
  });
  const [{ reason }] = (await jms.health()).listeners;
  expect(reason).toContain(deadLetter);
  expect(reason).toMatch(cause);
  expect(signals.map(({ aborted }) => aborted)).toEqual([false]);
  release.open();
  const expectUndisturbed = () => {
    expect(jms.events.disconnected).toEqual([]);
    expect(new Set(jms.events.listenerError.map(({ phase }) => phase))).toEqual(new Set(['handle', 'deadLetter']));
    expect(signals).toHaveLength(1);
  };
  return { jms, name, handled, expectUndisturbed };
}

export function describeActivemqStalls() {
  describe.each(Object.keys(MODES))('a listener (%s)', (mode) => {
    test.each(Object.keys(REFUSALS))('holds a message for %s, and dead-letters it afterwards', async (kind) => {
      const refusal = await REFUSALS[kind]();
      const { jms, name, handled, expectUndisturbed } = await holdOne(refusal, MODES[mode]);
      await refusal.end();
      await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 1 }, {}] });
      await sendAll(jms, name, ['c']);
      await until(() => handled).toEqual(['a', 'b', 'c']);
      await jms.close();
      expectUndisturbed();
      await expectOnQueue(refusal.deadLetter, ['bad']);
      await expectOnQueue(name, []);
    });

    test('leaves a held message on its queue when it stops', async () => {
      const { jms, name, expectUndisturbed } = await holdOne(await REFUSALS['no permission'](), MODES[mode]);
      await jms.close();
      expectUndisturbed();
      await expectOnQueue(name, ['bad']);
    });
  });

  test.each([{}, { transacted: true }])('more held messages than the prefetch block nothing (%j)', async (options) => {
    const { deadLetter, end } = await REFUSALS['no permission']();
    const jms = client();
    const name = await newQueue();
    const handled = listenRejectingBad(jms, name, { deadLetter, prefetch: 3, ...options });
    await sendAll(
      jms,
      name,
      range(5).flatMap((n) => [`bad${n}`, `good${n}`]),
    );
    await jms.start();
    await until(() => handled.toSorted()).toEqual(range(5).map((n) => `good${n}`));
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 5, handled: 5 }] });
    await end();
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 5 }] });
    await jms.close();
    expect([handled.length, jms.events.disconnected]).toEqual([5, []]);
    await expectOnQueue(name, []);
  });

  test('a transacted batch is handled once although the dead letter of its unreadable message is refused', async () => {
    const { deadLetter, end } = await REFUSALS['no permission']();
    const jms = client();
    const name = await newQueue();
    const handled = [];
    await jms.template.send(name, textMessage('{', { contentType: 'application/json' }));
    await sendAll(jms, name, ['a', 'b']);
    jms.listen(name, (texts) => void handled.push(...texts), { deadLetter, transacted: true, batch: { size: 3 } });
    await jms.start();
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 1, handled: 2 }] });
    await end();
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 1 }] });
    await jms.close();
    expect([handled, jms.events.disconnected]).toEqual([['a', 'b'], []]);
    await expectOnQueue(name, []);
  });

  if (broker === 'hornetq') return;

  describe.each([
    ['non-durable', {}],
    ['durable', { subscription: 'audit', durable: true }],
  ])('a %s topic listener', (_kind, subscribing) => {
    test.each(Object.keys(MODES))('goes on past a held message (%s)', async (mode) => {
      const { deadLetter, end } = await REFUSALS['no permission']();
      const query = targetName.endsWith('stomp') ? '?nonAtomicTransactions=true' : '';
      const jms = recordingClient({ url: url + query, clientId: unique() });
      const news = topic(unique());
      const handled = listenRejectingBad(jms, news, { deadLetter, ...subscribing, ...MODES[mode] });
      await jms.start();
      await sendAll(jms, news, ['bad', 'a', 'b']);
      await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 1, handled: 2 }] });
      await end();
      await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 1 }] });
      await sendAll(jms, news, ['c']);
      await until(() => handled).toEqual(['a', 'b', 'c']);
      await expectOnQueue(deadLetter, ['bad']);
      expect(jms.events.disconnected).toEqual([]);
    });
  });

  if (blocksProducers) {
    test.each(['prefetch: 1', 'transacted'])(
      'a listener (%s) holds a message while a full queue blocks it',
      async (mode) => {
        const { deadLetter, end } = await fullQueue();
        const jms = client();
        const name = unique();
        const handled = listenRejectingBad(jms, name, { deadLetter, ...MODES[mode] });
        await sendAll(jms, name, ['bad', 'a', 'b']);
        await jms.start();
        const entry = { held: 1, handled: 2, reason: expect.stringContaining(deadLetter) };
        await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [entry] });
        await end();
        await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 1 }] });
        await jms.close();
        expect([handled, jms.events.disconnected]).toEqual([['a', 'b'], []]);
        await expectOnQueue(name, []);
      },
    );

    test('a dead letter that a full queue blocks is not sent again until the queue has room', async () => {
      const { deadLetter } = await fullQueue();
      const { template, events } = client();
      await template.convertAndSend(unique(), 'connected');
      const send = (text, options) => template.send(deadLetter, textMessage(text, DEAD_LETTER), options);
      expect(await failureOf(send('first', { timeout: 1_000 }))).toMatchObject({ code: 'TIMEOUT' });
      expect(await failureOf(send('repeated'))).toMatchObject({ code: 'LIMIT_EXCEEDED', outcome: 'failed' });
      await template.convertAndSend(unique(), 'not delayed');
      const texts = [];
      const reader = client();
      reader.listen(deadLetter, (text) => void texts.push(text));
      await reader.start();
      await until(() => send('last')).toHaveProperty('messageId');
      await until(() => texts).toContain('last');
      expect(texts).not.toContain('repeated');
      expect(events.disconnected).toEqual([]);
    });
  }

  test('a transacted listener stores its dead letter once', async () => {
    const jms = client();
    const name = unique();
    listenRejectingBad(jms, name, { transacted: true });
    await sendAll(jms, name, ['bad']);
    await jms.start();
    await until(() => jms.events.deadLetter).toHaveLength(1);
    await expectOnQueue(`${name}.DLQ`, ['bad']);
  });

  test('dead letters and other messages to one queue keep their order', async () => {
    const { template } = client();
    const name = unique();
    await sendAll({ template }, name, ['first']);
    const texts = range(12).map((n) => String(n).padEnd(n === 3 ? 40_000 : 2));
    await Promise.all(texts.map((text, n) => template.send(name, textMessage(text, n % 3 || !n ? {} : DEAD_LETTER))));
    await expectOnQueue(name, ['first', ...texts]);
  });

  if (broker !== 'classic') return;

  describe('on a Classic that limits messages to 200,000 bytes, and refuses them when a queue is full', () => {
    let server;
    beforeAll(async () => {
      server = await BrokerServer.start('classic', { maxFrameSize: 200_000, failIfNoSpace: true, managed: true });
    });
    afterAll(() => server?.dispose());

    test.each(Object.keys(MODES))('a listener (%s) holds a message whose dead letter is too large', async (mode) => {
      const brokerUrl = server.url(targetName);
      // The original just fits, and the properties of a dead letter take it past the limit.
      const bad = 'bad'.padEnd(199_500, 'x');
      const refusal = { deadLetter: unique(), cause: /maxFrameSize/ };
      const { jms, name, expectUndisturbed } = await holdOne(refusal, MODES[mode], { bad, brokerUrl });
      await jms.close();
      expectUndisturbed();
      await expectOnQueue(name, [bad], brokerUrl);
      await expectOnQueue(refusal.deadLetter, [], brokerUrl);
    });

    test.each(Object.keys(MODES))('a listener (%s) holds a message until a full queue has room', async (mode) => {
      const brokerUrl = server.url(targetName);
      const deadLetter = unique('small');
      await fill(deadLetter, brokerUrl);
      const { jms, name, expectUndisturbed } = await holdOne({ deadLetter, cause: /Usage Manager/ }, MODES[mode], {
        brokerUrl,
      });
      await administrator({ url: brokerUrl, managementUrl: managementUrlOf('classic', server.ports) }).purge(
        deadLetter,
      );
      await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0, deadLettered: 1 }, {}] });
      await jms.close();
      expectUndisturbed();
      await expectOnQueue(deadLetter, ['bad'], brokerUrl);
      await expectOnQueue(name, [], brokerUrl);
    });

    test('a large dead letter that fits is stored once', async () => {
      const brokerUrl = server.url(targetName);
      const jms = client(brokerUrl);
      const name = unique();
      const bad = 'bad'.padEnd(100_000, 'x');
      listenRejectingBad(jms, name, {});
      await sendAll(jms, name, [bad]);
      await jms.start();
      await expectOnQueue(`${name}.DLQ`, [bad], brokerUrl);
    });

    test.each(['prefetch: 1', 'transacted'])(
      'a listener (%s) goes on when its queue is deleted under a handler',
      async (mode) => {
        const jms = client(server.url(targetName));
        const name = unique();
        const release = gate();
        const seen = [];
        const handler = (text) => {
          seen.push(text);
          return release.opened;
        };
        jms.listen(name, handler, MODES[mode]);
        await sendAll(jms, name, ['old']);
        await jms.start();
        await until(() => seen).toEqual(['old']);
        await server.deleteQueue(name);
        release.open();
        await sendAll(client(server.url(targetName)), name, ['new', 'newer']);
        await until(() => seen).toEqual(['old', 'new', 'newer']);
        await until(() => jms.health()).toMatchObject({ status: 'up' });
      },
    );
  });
}
