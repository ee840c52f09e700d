import { networkInterfaces } from 'node:os';
import net from 'node:net';
import axios from 'axios';
import { queue, topic } from 'jmskit';
import { hornetqRest, restDestinations } from 'jmskit/hornetq-rest';
import { describe, expect, onTestFinished, test } from 'vitest';
import { LOGIN, TARGETS } from '../brokers/catalog.js';
import { installCertificates } from '../brokers/install.js';
import { BrokerServer } from '../brokers/server.js';
import { failureOf, gate, range, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient, unique } from '../support/clients.js';
import { httpProxyTo } from '../support/http-proxy.js';
import { restOptions, serveHttp } from '../support/push.js';
import { ports, targetName, url } from '../support/target.js';

const client = (options, login) =>
  recordingClient({ transport: hornetqRest({ ...restOptions(), ...options }), ...login });
const isArtemis = targetName === 'artemis-rest';

async function echo({ template }) {
  const name = unique();
  await template.convertAndSend(name, 'hello');
  return template.receiveAndConvert(name, PATIENT);
}

describe('destinations', () => {
  const destinations = restDestinations(restOptions());

  test('are not created on first use if that is turned off, but can be by hand', async () => {
    const { template } = recordingClient({ url: `${url}?autoCreate=false` });
    for (const destination of [queue(unique()), topic(unique())]) {
      expect(await failureOf(template.convertAndSend(destination, 'x'))).toMatchObject({
        code: 'NOT_FOUND',
        outcome: 'failed',
      });
      await expect(template.receive(destination, BRIEF)).rejects.toMatchObject({ code: 'NOT_FOUND' });
      expect([await destinations.create(destination), await destinations.create(destination)]).toEqual([true, false]);
      await template.convertAndSend(destination, 'x');
    }
  });

  test('a deleted queue takes its messages along, and a sender that knew it creates it again', async () => {
    const { template } = client();
    const name = unique();
    await template.convertAndSend(name, 'old');
    expect([await destinations.delete(name), await destinations.delete(name)]).toEqual([true, false]);
    await template.convertAndSend(name, 'new');
    expect(await template.receiveAndConvert(name, PATIENT)).toBe('new');
  });

  test('may have any punctuation in their names that the links keep, which a plus is not', async () => {
    const { template } = client();
    const name = unique("_-:@$=,!()'~");
    await template.convertAndSend(name, 'x');
    expect(await template.receiveAndConvert(name, PATIENT)).toBe('x');
    await expect(template.convertAndSend(unique('a+b'), 'x')).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });

  test('a topic can be deleted on HornetQ alone', async () => {
    const news = topic(unique());
    await destinations.create(news);
    expect(await destinations.delete(news).catch(({ code }) => code)).toBe(isArtemis ? 'UNSUPPORTED_FEATURE' : true);
  });

  test("a subscription from an earlier connection is deleted by its topic's name", async () => {
    const news = topic(unique());
    const login = { clientId: unique() };
    await client({}, login).template.execute((session) => session.createConsumer(news, { subscription: 'audit' }));
    const unsubscribe = (options) =>
      client({}, login).template.execute((session) => session.unsubscribe('audit', options));
    await expect(unsubscribe()).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining("'topic'"),
    });
    await unsubscribe({ topic: news });
    await expect(unsubscribe({ topic: news })).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });
});

test('a wrong path is named', async () => {
  expect((await failureOf(client({ path: '/nowhere' }).start())).message).toContain("URL's port and path");
});

test('a listener has one consumer on the server for each handler, and leaves none', async () => {
  const proxy = await httpProxyTo(url);
  const stuck = gate();
  const seen = [];
  const name = unique();
  const jms = recordingClient({ url: proxy.url });
  jms.listen(
    name,
    (n) => {
      seen.push(n);
      return stuck.opened;
    },
    { concurrency: 3 },
  );
  await jms.start();
  await Promise.all(range(12).map((n) => jms.template.convertAndSend(name, n)));
  await until(() => seen.length).toBe(3);
  stuck.open();
  await until(() => seen.length).toBe(12);
  await jms.close();
  const count = (pattern) => proxy.log.filter((line) => pattern.test(line)).length;
  expect([count(/pull-consumers 201/), count(/^DELETE .* 204/)]).toEqual([3, 3]);
});

test("a handler may take longer than the server's timeout for consumers", async () => {
  const server = await BrokerServer.start(TARGETS[targetName].server, { idleSeconds: 2 });
  onTestFinished(() => server.dispose());
  const jms = recordingClient({ url: `${server.url(targetName)}?keepAlive=200` });
  const name = unique();
  const seen = [];
  jms.listen(name, (text) => new Promise((resolve) => setTimeout(() => resolve(void seen.push(text)), 4_500)));
  await jms.start();
  await jms.template.convertAndSend(name, 'slow');
  await until(() => seen).toEqual(['slow']);
  await jms.close();
  expect(jms.events.listenerError).toEqual([]);
  expect(await recordingClient({ url: server.url(targetName) }).template.receive(name, BRIEF)).toBeUndefined();
});

test('kept connections outlast the resets that come every hundred requests on HornetQ', async () => {
  const jms = client({ reuseConnections: true });
  const name = unique();
  for (const n of range(105)) await jms.template.convertAndSend(name, n);
  const received = await client().template.execute(async (session) => {
    const consumer = await session.createConsumer(name, { prefetch: 1 });
    const numbers = [];
    for (;;) {
      const message = await consumer.receive(numbers.length < 105 ? PATIENT : BRIEF);
      if (message === undefined) break;
      numbers.push(Number(message.body.value));
    }
    return numbers;
  });
  expect([received, jms.events.disconnected]).toEqual([range(105), []]);
});

test('headers of your own go with every request, and are not stored', async () => {
  const tokens = new Set();
  const proxy = await httpProxyTo(url, (request, forward) => {
    if (!request.headers['x-token']) return { status: 401, headers: {} };
    tokens.add(request.headers['x-token']);
    return forward();
  });
  expect(
    await echo(client({ ...restOptions(proxy.url), headers: async () => ({ 'X-Token': `t${tokens.size}` }) })),
  ).toBe('hello');
  expect(tokens.size).toBe(proxy.log.length);
  await expect(client(restOptions(proxy.url)).start()).rejects.toMatchObject({ code: 'AUTHENTICATION_FAILED' });
  await expect(client({ headers: { 'Content-Secret': 'x' } }).start()).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
  });
});

test("the application's defaults for axios do not reach the server", async () => {
  const seen = new Set();
  const proxy = await httpProxyTo(url, (request, forward) => {
    seen.add(request.headers['x-api-key']);
    return forward();
  });
  axios.defaults.headers.common['X-Api-Key'] = 'for another service';
  onTestFinished(() => void delete axios.defaults.headers.common['X-Api-Key']);
  expect(await echo(client(restOptions(proxy.url)))).toBe('hello');
  expect(seen).toEqual(new Set([undefined]));
});

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ family }) => family === 'IPv6');

test.each(['127.0.0.1', ...(hasIpv6 ? ['[::ffff:127.0.0.1]'] : [])])(
  'an HTTP proxy at %s carries every request, with its own login',
  async (host) => {
    const logins = new Set();
    const proxy = await httpProxyTo(url, (request, forward) => {
      logins.add(request.headers['proxy-authorization']);
      request.path = request.path.replace(/^http:\/\/[^/]+/, '');
      return forward();
    });
    expect(await echo(client({ proxy: proxy.origin.replace('127.0.0.1', `me:s%40cret@${host}`) }))).toBe('hello');
    expect(logins).toEqual(new Set([`Basic ${btoa('me:s@cret')}`]));
  },
);

if (isArtemis) {
  test("a property whose name resembles the server's prefix sets no other", async () => {
    const { template } = client();
    const name = unique();
    await template.convertAndSend(name, 'x', { properties: { message_property_id: 'a' } });
    expect(await template.receive(name, { selector: "id = 'a'", ...BRIEF })).toBeUndefined();
    expect((await template.receive(name, PATIENT)).properties).toEqual({ message_property_id: 'a' });
  });

  test('HTTPS goes through a proxy in a tunnel, with the certificates and the login inside it', async () => {
    const proxy = await serveHttp();
    const tunnels = [];
    const { tls } = await installCertificates();
    proxy.on('connect', (request, socket) => {
      tunnels.push([request.url, request.headers.authorization]);
      const server = net.connect(ports.httpTls, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
      socket
        .on('error', () => server.destroy())
        .pipe(server)
        .on('error', () => socket.destroy())
        .pipe(socket);
    });
    expect(await echo(client({ secure: true, port: ports.httpTls, proxy: proxy.origin }, { tls, ...LOGIN }))).toBe(
      'hello',
    );
    expect(tunnels[0]).toEqual([`127.0.0.1:${ports.httpTls}`, undefined]);
  });
}

test('properties up to the limit arrive and can be dead-lettered, and more are refused', async () => {
  const jms = client();
  const name = unique();
  const fits = 'x'.repeat(5_700);
  jms.listen(name, () => Promise.reject(new Error('日'.repeat(1_000))), { retry: { maxAttempts: 1 } });
  await jms.start();
  await expect(jms.template.convertAndSend(name, 'x', { properties: { big: fits + fits } })).rejects.toThrow('6 KiB');
  await jms.template.convertAndSend(name, 'x', { properties: { big: fits } });
  const { properties } = await jms.template.receive(`${name}.DLQ`, PATIENT);
  expect(properties).toMatchObject({ big: fits, jmskitFailureReason: expect.stringMatching(/^日+…$/) });
});
