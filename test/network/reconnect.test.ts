import { setTimeout } from 'node:timers/promises';
import { topic } from 'jmskit';
import { expect, test } from 'vitest';
import { LOGIN } from '../brokers/catalog.js';
import { installCertificates } from '../brokers/install.js';
import { freePort } from '../brokers/ports.js';
import { urlOf } from '../brokers/server.js';
import { failureOf, gate, numerically, range, until } from '../support/async.js';
import { BRIEF, bodies, recordingClient, take, unique } from '../support/clients.js';
import { proxyTo } from '../support/proxy.js';
import { seeded } from '../support/random.js';
import { loginUrl, mortal, ports, reach, targetName, url } from '../support/target.js';
import { traits } from '../support/traits.js';

const QUICK = { initialDelay: 10, maxDelay: 100 };
const client = (brokerUrl = url, options = {}) =>
  recordingClient({ ...reach(brokerUrl), reconnect: QUICK, ...options });
const takeFrom = (queue, count, { template } = client()) => take((options) => template.receive(queue, options), count);
const isRest = targetName.includes('rest');

/** A client that knows that it has lost its connection. Over HTTP, only a request finds that out. */
async function goOffline(proxy, jms) {
  proxy.isDown = true;
  proxy.cut();
  await until(async () => {
    await jms.health();
    return jms.events.disconnected.length;
  }).toBeGreaterThan(0);
}

test('sends wait while it is offline, and arrive in order; one that has failed never arrives', async () => {
  const proxy = await proxyTo(url);
  const queue = unique();
  const jms = client(proxy.url, { reconnect: { ...QUICK, maxWaitingSends: 20 } });
  const send = (n, options) => jms.template.convertAndSend(queue, n, { groupId: 'g', ...options });
  await send(0);
  await goOffline(proxy, jms);
  expect(await failureOf(send(-1, BRIEF))).toMatchObject({
    code: 'TIMEOUT',
    outcome: 'failed',
    message: expect.stringContaining('127.0.0.1'),
  });
  const waiting = range(20).map((n) => send(n + 1));
  expect(await failureOf(send(-2))).toMatchObject({ code: 'LIMIT_EXCEEDED', outcome: 'failed' });
  expect(await jms.health()).toMatchObject({ status: 'down', reason: expect.stringContaining('127.0.0.1') });

  proxy.isDown = false;
  await Promise.all(waiting);
  expect(await jms.health()).toMatchObject({ status: 'up' });
  const reader = client();
  expect(bodies(await takeFrom(queue, 21, reader)).map(Number)).toEqual(range(21));
  expect(await reader.template.receive(queue, BRIEF)).toBeUndefined();
});

test('a send whose confirmation is lost is repeated with its id, and stored once where the broker can', async () => {
  const proxy = await proxyTo(url);
  const queue = unique();
  const reader = client();
  const { template } = client(proxy.url);
  await template.convertAndSend(queue, 'first');
  proxy.dropsResponses = true;
  const sending = template.convertAndSend(queue, 'second');
  const [, original] = await takeFrom(queue, 2, reader);
  proxy.dropsResponses = false;
  proxy.cut();
  expect((await sending).messageId).toBe(original.messageId);
  // On purpose, which is no duplicate.
  await template.send(queue, original, { type: 'forwarded' });
  const rest = await takeFrom(queue, traits.dropsRepeatedSends ? 1 : 2, reader);
  expect(rest.map(({ type }) => type)).toEqual(traits.dropsRepeatedSends ? ['forwarded'] : [undefined, 'forwarded']);
  expect(rest.map(({ messageId, properties }) => [messageId, properties])).toEqual(
    rest.map(() => [original.messageId, {}]),
  );
});

test('a request on a fixed reply queue gets its reply after a cut', async () => {
  const proxy = await proxyTo(url);
  const queue = unique();
  const asked = gate();
  const answer = gate();
  const server = client();
  server.listen(queue, (text) => {
    asked.open();
    return answer.opened.then(() => `${text}!`);
  });
  await server.start();
  const jms = client(proxy.url, { replyQueue: unique() });
  const replying = jms.template.convertSendAndReceive(queue, 'hello');
  await asked.opened;
  await goOffline(proxy, jms);
  answer.open();
  proxy.isDown = false;
  expect(await replying).toBe('hello!');
});

test('after 50 cuts at random moments, a listener has one consumer, and loses nothing', async () => {
  const proxy = await proxyTo(url);
  const queue = unique();
  const random = seeded(5);
  const seen = [];
  const hold = gate();
  const jms = client(mortal(proxy.url), { reconnect: { initialDelay: 1, maxDelay: 10 } });
  const handler = (n) => {
    seen.push(n);
    return hold.opened;
  };
  const container = jms.listen(queue, handler, { prefetch: 1 });
  await jms.start();
  for (let cuts = 0; cuts < 50; cuts++) {
    await setTimeout(random.below(40));
    proxy.cut();
  }
  await until(() => jms.health()).toMatchObject({ status: 'up' });

  // A second consumer, left over from a recovery, would keep a message from the other client.
  const other = client();
  for (const n of range(6)) await other.template.convertAndSend(queue, n);
  await until(() => seen).toHaveLength(1);
  const taken = traits.hasFixedWindow || traits.outlastsCuts ? [] : bodies(await takeFrom(queue, 5, other)).map(Number);
  hold.open();
  await until(() => [...new Set([...seen, ...taken])].sort(numerically)).toEqual(range(6));
  expect(container.state).toBe('running');
}, 120_000);

test('health() finds a link that has gone silent, long before the heartbeat does', async () => {
  const proxy = await proxyTo(url);
  const jms = client(proxy.url);
  await jms.start();
  proxy.dropsResponses = true;
  expect(await jms.health()).toMatchObject({ status: 'down', reason: expect.stringContaining('timed out') });
  proxy.cut();
});

if (!isRest) {
  test('a half-open link is found by heartbeat and replaced, and a send that it swallowed is repeated', async () => {
    const proxy = await proxyTo(url);
    const queue = unique();
    const seen = [];
    const jms = client(`${proxy.url}?heartbeat=1000`);
    jms.listen(queue, (text) => void seen.push(text));
    await jms.start();
    await jms.template.convertAndSend(queue, 'before');
    await until(() => seen).toEqual(['before']);
    const stall = gate();
    proxy.stall = stall.opened;
    jms.once('disconnected', () => {
      proxy.cut();
      stall.open();
    });
    await jms.template.convertAndSend(queue, 'during');
    await until(() => seen).toContain('during');
    expect(jms.events.disconnected[0]).toMatchObject({ error: { code: 'CONNECTION_LOST' } });
  });
}

// HornetQ's HTTP server has no TLS, and its STOMP tests need a single URL to create destinations.
if (!targetName.startsWith('hornetq')) {
  // Kafka's answers would lead past the proxies, which cannot change them under TLS.
  if (targetName !== 'kafka')
    test('failover moves between hosts with TLS, the login and the listeners intact', async () => {
      const secureUrl = urlOf(targetName, ports, { secure: true });
      const first = await proxyTo(secureUrl);
      const second = await proxyTo(secureUrl);
      const seen = [];
      // A REST consumer that is left behind on a host keeps a queue's next message until it times out.
      const source = isRest ? topic(unique()) : unique();
      const { tls } = await installCertificates();
      first.isDown = true;
      const jms = recordingClient({ url: `failover:(${first.url},${second.url})`, tls, ...LOGIN, reconnect: QUICK });
      const container = jms.listen(source, (text) => void seen.push(text));
      await jms.start();
      await jms.template.convertAndSend(source, 'by the second');
      await until(() => seen).toEqual(['by the second']);

      first.isDown = false;
      second.isDown = true;
      second.cut();
      await jms.template.convertAndSend(unique(), 'while moving');
      await until(() => jms.events.listenerError.length > 0 && container.state).toBe('running');
      await jms.template.convertAndSend(source, 'by the first');
      await until(() => seen).toContain('by the first');
      expect(first.clientAddresses.size).toBe(1);
    });

  test('a host list fails at once for a wrong password, and names each host when none answers', async () => {
    const closed = [url.replace(/:\d+/, `:${await freePort()}`), url.replace(/:\d+/, `:${await freePort()}`)];
    const refused = recordingClient({ url: [closed[0], loginUrl], username: LOGIN.username, password: 'wrong-marker' });
    expect(await failureOf(refused.start())).toMatchObject({ code: 'AUTHENTICATION_FAILED' });
    expect(JSON.stringify(await refused.health())).not.toContain('wrong-marker');
    const { code, message } = await failureOf(recordingClient({ url: closed }).template.convertAndSend('q', 'x'));
    expect([code, ...closed.map((each) => message.includes(new URL(each).host))]).toEqual([
      'CONNECTION_FAILED',
      true,
      true,
    ]);
  });
}

test('with retryFirstConnection, a client starts while the broker is away, and works once it is there', async () => {
  const proxy = await proxyTo(url);
  proxy.isDown = true;
  const queue = unique();
  const seen = [];
  const jms = client(proxy.url, { reconnect: { ...QUICK, retryFirstConnection: true } });
  jms.listen(queue, (payload) => void seen.push(payload));
  await jms.start();
  const sending = jms.template.convertAndSend(queue, 'early');
  await until(() => jms.events.reconnectFailed.length).toBeGreaterThan(2);
  expect(await jms.health()).toMatchObject({ status: 'down', listeners: [{ state: 'starting' }] });
  proxy.isDown = false;
  await sending;
  await until(() => seen).toEqual(['early']);
  expect([(await jms.health()).status, jms.events.listenerError]).toEqual(['up', []]);
});
