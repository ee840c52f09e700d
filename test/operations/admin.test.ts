import { randomInt } from 'node:crypto';
import { queue, topic } from 'jmskit';
import { describe, expect, test } from 'vitest';
import {
  capabilities,
  client,
  connect,
  openSession,
  takeFrom,
  takeWith,
  testOrRefusal,
} from '../conformance/subject.js';
import { collect, failureOf, range, until } from '../support/async.js';
import { BRIEF, bodies, unique } from '../support/clients.js';
import { targetName } from '../support/target.js';
import { administrator, isOn, managementUrl } from './subject.js';

const isManaged = !isOn('rest');
const isCore = isOn('artemis', 'hornetq');
const testManaged = (title, body) => testOrRefusal(isManaged, title, body);
/** For what tells of the broker's clients. */
const testWatched = (title, body) => testOrRefusal(isManaged && !isOn('kafka'), title, body);
const NOT_FOUND = { code: 'NOT_FOUND' };

/** Messages 0 to `count` - 1, each with its number and its colour as properties. */
async function filled(count = 4, name = unique()) {
  const jms = client();
  for (const n of range(count)) {
    const properties = { n, colour: n % 2 ? "it's red" : 'blue' };
    await jms.template.convertAndSend(name, n, { properties, type: 'ball', correlationId: `c${n}` });
  }
  return { admin: administrator(), jms, name };
}

const RED = { selector: "colour = 'it''s red'" };
/** These have no selectors on queues. */
const RED_SOMEHOW = { ...RED, scan: isOn('rabbitmq', 'kafka') };
const numbersIn = async (jms, name, count) => bodies(await takeFrom(jms, name, count)).map(Number);

async function expectJust(jms, name, numbers) {
  expect(await numbersIn(jms, name, numbers.length)).toEqual(numbers);
  expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
}

describe('destinations', () => {
  testManaged('a queue is created, listed and deleted, whatever its name', async () => {
    const admin = administrator();
    const name = unique() + (isOn('kafka') ? '' : ` é/%2F:"'=&#x`);
    for (const given of [name, queue(name)]) await admin.createQueue(given);
    await until(() => admin.describeQueue(name)).toMatchObject({ name, messages: 0, consumers: 0 });
    expect(await admin.listQueues()).toContainEqual(expect.objectContaining({ name }));
    await admin.deleteQueue(name);
    expect(await failureOf(admin.describeQueue(name))).toMatchObject(NOT_FOUND);
  });

  testManaged('a queue that does not exist is named, and not created', async () => {
    const admin = administrator();
    const name = unique();
    await admin.listTopics();
    for (const call of [
      'deleteQueue',
      'countMessages',
      'purge',
      'removeMessages',
      'replayDeadLetters',
      'describeQueue',
    ]) {
      expect([call, await failureOf(admin[call](name))]).toMatchObject([
        call,
        { ...NOT_FOUND, message: expect.stringContaining(name) },
      ]);
    }
    expect(await failureOf(admin.moveMessages(name, unique()))).toMatchObject(NOT_FOUND);
  });

  if (isOn('classic', 'artemis', 'hornetq')) {
    test('a wildcard is no name', async () => {
      const { admin, name } = await filled(1);
      const wildcard = `${name.slice(0, name.indexOf('.'))}.*`;
      expect(await failureOf(admin.createQueue(wildcard))).toMatchObject({ code: 'INVALID_ARGUMENT' });
      expect(await failureOf(admin.deleteQueue(wildcard))).toMatchObject(NOT_FOUND);
      expect(await admin.countMessages(name)).toBe(1);
    });
  }

  testManaged('counters follow sends and receives', async () => {
    const { admin, jms, name } = await filled(3);
    await admin.countMessages(name);
    await takeFrom(jms, name, 1);
    const expected = {
      messages: 2,
      consumers: 0,
      enqueued: 3,
      ...(!isOn('hornetq', 'rabbitmq', 'kafka') && { acknowledged: 1 }),
    };
    await until(() => admin.describeQueue(name)).toMatchObject(expected);
  });

  testManaged('a topic is created, and deleted with its subscriptions', async () => {
    const admin = administrator();
    const news = topic(unique());
    for (const given of [news, news.name]) await admin.createTopic(given);
    await (
      await (await openSession({}, { clientId: unique() })).createConsumer(news, { subscription: 'audit' })
    ).close();
    expect(await admin.listTopics()).toContain(news.name);
    await admin.deleteTopic(news);
    expect(await admin.listTopics()).not.toContain(news.name);
  });

  testWatched('subscriptions are listed, and dropped one by one', async () => {
    const admin = administrator();
    const news = topic(unique());
    const clientId = `client${randomInt(1e9)}`;
    await admin.createTopic(news);
    const session = await openSession({}, { clientId });
    for (const subscription of ['audit', 'billing'])
      await (await session.createConsumer(news, { subscription })).close();
    await client().template.convertAndSend(news, 'x');
    await session.createConsumer(news, { prefetch: 1 });
    const listed = async () =>
      (await admin.listSubscriptions(news)).sort((a, b) => b.durable - a.durable || (a.id < b.id ? -1 : 1));
    const durable = (name) => ({
      id: expect.stringMatching(`${clientId}.${name}`),
      durable: true,
      messages: 1,
      consumers: 0,
    });
    // Where this is refused, it need not be asked again.
    await listed();
    await until(listed).toMatchObject([durable('audit'), durable('billing'), { durable: false, consumers: 1 }]);
    const [{ id }] = await listed();
    await admin.dropSubscription(news, id);
    await until(listed).toMatchObject([durable('billing'), { durable: false }]);
    expect(await failureOf(admin.dropSubscription(news, id))).toMatchObject(NOT_FOUND);
  });
});

describe('messages', () => {
  testOrRefusal(!isOn('rest', 'rabbitmq'), 'are counted and listed by selector, and stay unmarked', async () => {
    const { admin, jms, name } = await filled();
    expect([await admin.countMessages(name, RED), await admin.countMessages(name)]).toEqual([2, 4]);
    const summary = (n) => ({
      messageId: expect.stringMatching(/^ID:/),
      ...{ type: 'ball', correlationId: `c${n}`, priority: 4, persistent: true, timestamp: expect.any(Number) },
    });
    const listed = await admin.listMessages(name, RED);
    expect(listed).toMatchObject([summary(1), summary(3)]);
    expect(listed[0].properties).toEqual({ n: 1, colour: "it's red" });
    expect(await admin.listMessages(name, { limit: 1 })).toMatchObject([summary(0)]);
    expect(await takeFrom(jms, name, 4)).toMatchObject(
      range(4).map((n) => ({ correlationId: `c${n}`, redelivered: false })),
    );
  });

  test('are counted and listed by a scan, and stay', async () => {
    const { admin, jms, name } = await filled();
    expect(await admin.countMessages(name, { ...RED, scan: true })).toBe(2);
    expect((await admin.listMessages(name, { scan: true })).map(({ properties }) => properties.n).sort()).toEqual(
      range(4),
    );
    expect((await numbersIn(jms, name, 4)).sort()).toEqual(range(4));
  });

  if (isManaged) {
    test('deep in a queue are found, or the call says that it cannot see them', async () => {
      const admin = administrator();
      const jms = client();
      const name = unique();
      const target = unique();
      await Promise.all(
        range(700).map((n) => jms.template.convertAndSend(name, n, { properties: { last: n >= 690 ? 'yes' : 'no' } })),
      );
      const last = { selector: "last = 'yes'", scan: isOn('rabbitmq', 'kafka') };
      const counted = await admin.countMessages(name, last).catch(({ code }) => code);
      expect(counted).toBe(targetName === 'artemis-stomp' ? 'LIMIT_EXCEEDED' : 10);
      expect(await admin.countMessages(name, { ...last, scan: true })).toBe(10);
      expect(await admin.moveMessages(name, target, last)).toBe(10);
      await until(() => admin.countMessages(name)).toBe(690);
      expect(await admin.moveMessages(name, target)).toBe(690);
      await until(() => admin.countMessages(target)).toBe(700);
    });
  }

  test('are removed by selector', async () => {
    const { admin, jms, name } = await filled();
    expect(await admin.removeMessages(name, RED_SOMEHOW)).toBe(2);
    await expectJust(jms, name, [0, 2]);
  });

  test('are moved by selector to a new queue, whole and in order', async () => {
    const { admin, jms, name } = await filled();
    const target = unique();
    expect(await admin.moveMessages(name, target, RED_SOMEHOW)).toBe(2);
    const moved = [1, 3].map((n) => ({
      body: { value: `${n}` },
      type: 'ball',
      correlationId: `c${n}`,
      properties: { n },
    }));
    expect(await takeFrom(jms, target, 2)).toMatchObject(moved);
    await expectJust(jms, name, [0, 2]);
  });

  if (isOn('rabbitmq', 'kafka')) {
    test('are not selected without leave to scan', async () => {
      const { admin, jms, name } = await filled();
      expect(await failureOf(admin.removeMessages(name, RED))).toMatchObject({
        code: 'UNSUPPORTED_FEATURE',
        message: expect.stringContaining('scan'),
      });
      await expectJust(jms, name, range(4));
    });

    test('stay where they are if the target refuses them', async () => {
      const { admin, jms, name } = await filled();
      expect(await failureOf(admin.moveMessages(name, unique('forbidden')))).toMatchObject({ code: 'NOT_AUTHORIZED' });
      await expectJust(jms, name, range(4));
    });
  }

  if (isOn('kafka')) {
    test('are not taken from under a consumer', async () => {
      const { admin, name } = await filled();
      await takeWith(await (await openSession({ acknowledge: 'client' })).createConsumer(name, { prefetch: 1 }), 1);
      expect(await failureOf(admin.purge(name))).toMatchObject({ code: 'IN_USE' });
      expect(await admin.countMessages(name)).toBe(4);
    });
  }

  test('are purged', async () => {
    const { admin, jms, name } = await filled();
    expect(await admin.purge(name)).toBe(4);
    await expectJust(jms, name, []);
  });

  testOrRefusal(isOn('hornetq', 'memory') || targetName === 'artemis-amqp', 'get another priority', async () => {
    const { admin, jms, name } = await filled();
    expect(await admin.changePriority(name, 9, RED)).toBe(2);
    await expectJust(jms, name, [1, 3, 0, 2]);
  });

  for (const [set, act] of [
    ['setExpiryAddress', 'expireMessages'],
    ['setDeadLetterAddress', 'deadLetterMessages'],
  ]) {
    testOrRefusal(
      isCore || isOn('memory'),
      `go where ${set}() says at ${act}(), and are replayed from there`,
      async () => {
        const { admin, jms, name } = await filled();
        const target = unique();
        await admin[set](name, target);
        expect(await admin[act](name, RED)).toBe(2);
        await expectJust(jms, name, [0, 2]);
        expect(await collect(admin.listDeadLetters(target))).toMatchObject([
          { origin: queue(name) },
          { origin: queue(name) },
        ]);
        expect((await admin.replayDeadLetters(target)).replayed).toEqual([{ destination: queue(name), count: 2 }]);
        const replayed = await takeFrom(jms, name, 2);
        expect(replayed.map(({ properties }) => properties)).toEqual(
          [1, 3].map((n) => ({ n, colour: "it's red", jmskitReplay: expect.any(String) })),
        );
        expect(replayed[0].originalDestination).toBeUndefined();
      },
    );
  }

  if (isOn('hornetq')) {
    test('are not dead-lettered into the void', async () => {
      const { admin, jms, name } = await filled();
      expect(await failureOf(admin.deadLetterMessages(name))).toMatchObject({ code: 'ILLEGAL_STATE' });
      await expectJust(jms, name, range(4));
    });
  }

  if (isOn('rabbitmq', 'classic', 'memory')) {
    test("that expire are replayed from the broker's own queue, without their expiry", async () => {
      const admin = administrator();
      const jms = client();
      const name = unique();
      const target = isOn('classic') ? 'ActiveMQ.DLQ' : unique();
      await admin.createQueue(name);
      if (!isOn('classic')) await admin[isOn('memory') ? 'setExpiryAddress' : 'setDeadLetterAddress'](name, target);
      await jms.template.convertAndSend(name, 'stale', { timeToLive: 100, properties: { name } });
      const own = { selector: `name = '${name}'` };
      await new Promise((resolve) => setTimeout(resolve, 150));
      expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
      await until(() => collect(admin.listDeadLetters(target, own))).toMatchObject([{ origin: queue(name) }]);
      expect((await admin.replayDeadLetters(target, own)).replayed).toEqual([{ destination: queue(name), count: 1 }]);
      const [{ expiration, properties }] = await takeFrom(jms, name, 1);
      expect({ expiration, properties }).toEqual({ properties: { name, jmskitReplay: expect.any(String) } });
    });
  }

  testOrRefusal(!isOn('rest', 'rabbitmq', 'kafka'), 'wait in a paused queue', async () => {
    const { admin, jms, name } = await filled(1);
    await admin.pause(name);
    expect(await admin.describeQueue(name)).toMatchObject({ paused: true });
    expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
    expect(await failureOf(admin.replayDeadLetters(name))).toMatchObject({ code: 'ILLEGAL_STATE' });
    await admin.resume(name);
    await expectJust(jms, name, [0]);
  });
});

describe("a listener's dead letters", () => {
  async function deadLettered(destination, count, options) {
    const jms = client({ clientId: unique() });
    const state = { isBroken: true, seen: [] };
    const handler = (n, { message }) => {
      if (state.isBroken) throw new Error('out of stamps');
      state.seen.push([n, message.properties]);
    };
    jms.listen(destination, handler, { retry: { maxAttempts: 1 }, ...options });
    await jms.start();
    for (const n of range(count)) await jms.template.convertAndSend(destination, n, { properties: { n } });
    await until(() => jms.events.deadLetter.length).toBe(count);
    return { admin: administrator(), jms, state, dlq: `${destination.name}.DLQ` };
  }

  test('are listed, tried in a dry run, and replayed by selector', async () => {
    const orders = queue(unique());
    const { admin, jms, state, dlq } = await deadLettered(orders, 3);
    state.isBroken = false;
    const letter = { origin: orders, reason: 'out of stamps', attempts: 1, time: expect.any(Number) };
    expect(await collect(admin.listDeadLetters(dlq))).toMatchObject([letter, letter, letter]);
    const result = {
      replayed: [{ destination: orders, count: 1 }],
      left: { unknownOrigin: 0, fromTopic: 0, unfit: 0 },
    };
    expect(await admin.replayDeadLetters(dlq, { selector: 'n = 1', dryRun: true })).toEqual(result);
    expect(state.seen).toEqual([]);
    expect(await admin.replayDeadLetters(dlq, { selector: 'n = 1' })).toEqual(result);
    await until(() => state.seen).toEqual([[1, { n: 1, jmskitReplay: expect.any(String) }]]);
    expect((await numbersIn(jms, dlq, 2)).sort()).toEqual([0, 2]);
  });

  test('that fail again at once are replayed only once', async () => {
    const { admin, jms, dlq } = await deadLettered(queue(unique()), 2);
    expect((await admin.replayDeadLetters(dlq)).replayed).toMatchObject([{ count: 2 }]);
    await until(() => jms.events.deadLetter.length).toBe(4);
    expect((await numbersIn(jms, dlq, 2)).sort()).toEqual([0, 1]);
  });

  if (!isOn('rest')) {
    test('from a topic, or from nowhere, stay unless it is said where they go', async () => {
      const news = topic(unique());
      const elsewhere = unique();
      const { admin, jms, state, dlq } = await deadLettered(news, 1, { subscription: 'audit' });
      state.isBroken = false;
      await jms.template.convertAndSend(dlq, 7);
      await jms.template.receive(elsewhere, { timeout: 0 });
      expect(await admin.replayDeadLetters(dlq)).toEqual({
        replayed: [],
        left: { unknownOrigin: 1, fromTopic: 1, unfit: 0 },
      });
      expect(await admin.replayDeadLetters(dlq, { republish: true })).toMatchObject({
        replayed: [{ destination: news, count: 1 }],
      });
      await until(() => state.seen.length).toBe(1);
      expect(await admin.replayDeadLetters(dlq, { to: elsewhere })).toMatchObject({ replayed: [{ count: 1 }] });
      await expectJust(jms, elsewhere, [7]);
    });
  }
});

testWatched('a connection is listed and closed', async () => {
  const admin = administrator();
  const localAddress = `127.0.${randomInt(10, 250)}.${randomInt(10, 250)}`;
  const clientId = unique();
  await admin.listConnections();
  const victim = await connect(isOn('memory') ? { clientId } : { localAddress });
  const find = async () =>
    (await admin.listConnections()).find(
      (each) => each.address?.includes(`${localAddress}:`) || each.clientId === clientId,
    );
  await until(find).toBeDefined();
  await admin.closeConnection((await find()).id);
  expect(await victim.closed).toMatchObject({ code: 'CONNECTION_LOST' });
  expect(await failureOf(admin.closeConnection('no such id'))).toMatchObject(NOT_FOUND);
});

testWatched('notifications tell of a new consumer, and end when the administrator closes', async () => {
  const admin = administrator();
  const name = unique();
  const seen = [];
  const notifications = await admin.notifications();
  const reading = (async () => {
    for await (const { type, details } of notifications)
      if (Object.values(details).join().includes(name)) seen.push(type);
  })();
  await (await openSession()).createConsumer(name, { prefetch: 1 });
  await until(() => seen).toContain(
    { classic: 'Consumer', rabbitmq: 'consumer.created' }[targetName.split('-')[0]] ?? 'CONSUMER_CREATED',
  );
  await admin.close();
  await reading;
  expect(await failureOf(admin.listQueues())).toMatchObject({ code: 'CLOSED' });
});

testOrRefusal(isCore, 'raw calls reach diverts, roles and prepared transactions, side by side', async () => {
  const admin = administrator();
  const jms = client();
  const divert = unique();
  const from = unique();
  const to = unique();
  const [server, prefix] = isOn('hornetq') ? ['core.server', 'jms.queue.'] : ['broker', ''];
  const [version, prepared, roles] = await Promise.all([
    admin.readAttribute(server, 'version'),
    admin.invoke(server, 'listPreparedTransactions'),
    admin.invoke(server, 'getRolesAsJSON', [`${prefix}forbidden.x`]),
  ]);
  expect([version, prepared, JSON.parse(roles)]).toMatchObject([
    expect.stringMatching(/^2\./),
    [],
    [{ name: 'users', send: false }],
  ]);
  for (const name of [from, to]) await admin.createQueue(name);
  await admin.invoke(server, 'createDivert', [divert, divert, prefix + from, prefix + to, true, null, null]);
  expect(await admin.readAttribute(server, 'divertNames')).toContain(divert);
  await jms.template.convertAndSend(from, 5);
  await expectJust(jms, to, [5]);
  await admin.invoke(server, 'destroyDivert', [divert]);
  expect(await failureOf(admin.invoke(server, 'noSuchOperation'))).toMatchObject({
    code: 'BROKER_REFUSED',
    message: expect.stringContaining('noSuchOperation'),
  });
  expect(await failureOf(admin.readAttribute('no.such.resource', 'name'))).toMatchObject(NOT_FOUND);
});

if (isCore) {
  test('the reply to a call that was given up reaches no later call', async () => {
    const admin = administrator();
    const server = isOn('hornetq') ? 'core.server' : 'broker';
    const abort = new AbortController();
    const version = await admin.readAttribute(server, 'version');
    const abandoned = admin.readAttribute(server, 'queueNames', { signal: abort.signal });
    setImmediate(() => abort.abort());
    expect(await failureOf(abandoned)).toMatchObject({ code: 'ABORTED' });
    expect(await admin.readAttribute(server, 'version')).toBe(version);
  });
}

if (managementUrl) {
  test('a wrong login or address of the management API is named, without the password', async () => {
    const wrongLogin = await failureOf(
      administrator({ managementUrl: managementUrl.replace('@', 'oops@') }).listQueues(),
    );
    expect(wrongLogin).toMatchObject({ code: 'AUTHENTICATION_FAILED', message: expect.not.stringContaining('oops') });
    const wrongPath = await failureOf(
      administrator({ managementUrl: managementUrl.replace(/(?:\/jolokia)?$/, '/elsewhere') }).listQueues(),
    );
    expect(wrongPath.message).toContain('managementUrl');
  });
}

if (isOn('classic')) {
  test('what a consumer holds is not moved as well', async () => {
    const { admin, name } = await filled(2);
    await takeWith(await (await openSession({ acknowledge: 'client' })).createConsumer(name), 1);
    expect(await failureOf(admin.moveMessages(name, unique()))).toMatchObject({ code: 'IN_USE' });
    expect(await admin.moveMessages(name, unique(), { scan: true })).toBe(1);
  });

  test("what Jolokia's policy denies is named", async () => {
    const { admin, name } = await filled(1, unique('guarded'));
    expect(await failureOf(admin.purge(name))).toMatchObject({
      code: 'NOT_AUTHORIZED',
      message: expect.stringContaining('jolokia-access.xml'),
    });
    expect(await admin.purge(name).catch(() => admin.removeMessages(name, { scan: true }))).toBe(1);
  });
}

if (capabilities.deliveryDelay === 'native' && !isOn('classic')) {
  test('a delayed message is not counted as waiting, but is purged', async () => {
    const { admin, jms, name } = await filled(1);
    await jms.template.convertAndSend(name, 'later', { deliveryDelay: 60_000 });
    const consumer = await (await openSession({ acknowledge: 'client' })).createConsumer(name);
    await takeWith(consumer, 1);
    expect([await admin.countMessages(name), await admin.purge(name)]).toEqual([0, 1]);
  });
}
