import { emptyMessage, topic } from 'jmskit';
import { pushEndpoint } from 'jmskit/hornetq-rest';
import { expect, test } from 'vitest';
import { gate, numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient, unique } from '../support/clients.js';
import { pushClient } from '../support/push.js';
import { url } from '../support/target.js';

const direct = () => recordingClient({ url }).template;

test('a listener gets pushed messages whole and in order, and they are gone once handled', async () => {
  const { jms, requests } = await pushClient();
  const name = unique();
  const seen = [];
  jms.listen(name, (payload, { message }) => void seen.push([payload, message.properties]), {
    selector: "city = 'Tromsø <&>'",
  });
  await jms.start();
  const properties = { city: 'Tromsø <&>', big: 2n ** 60n };
  await jms.template.convertAndSend(name, 'left', { properties: { city: 'Oslo' } });
  for (const payload of [{ n: 1 }, '日本語', Uint8Array.of(0, 255), emptyMessage()]) {
    await jms.template.convertAndSend(name, payload, { properties });
  }
  await until(() => seen).toEqual(
    [{ n: 1 }, '日本語', Uint8Array.of(0, 255), null].map((payload) => [payload, properties]),
  );
  await jms.close();
  expect(requests).toHaveLength(4);
  expect(await direct().receiveAndConvert(name, PATIENT)).toBe('left');
  expect(await direct().receive(name, BRIEF)).toBeUndefined();
});

test('handlers run side by side, and a failing message is dead-lettered', async () => {
  const { jms } = await pushClient();
  const name = unique();
  const all = gate();
  const seen = [];
  const handler = async (n) => {
    if (seen.push(n) === 3) all.open();
    await all.opened;
    if (n === 1) throw new Error('no');
  };
  jms.listen(name, handler, { concurrency: 3, retry: { maxAttempts: 1 } });
  await jms.start();
  for (const n of range(3)) await jms.template.convertAndSend(name, n);
  expect(await jms.template.receiveAndConvert(`${name}.DLQ`, PATIENT)).toBe(1);
  expect(seen.sort(numerically)).toEqual([0, 1, 2]);
});

test('an unacknowledged message is requeued when the listener closes', async () => {
  const { jms } = await pushClient();
  const name = unique();
  const started = gate();
  jms.listen(name, () => {
    started.open();
    return new Promise(() => undefined);
  });
  await jms.start();
  await jms.template.convertAndSend(name, 'stuck');
  await started.opened;
  await jms.close({ timeout: 100 });
  expect(await direct().receiveAndConvert(name, PATIENT)).toBe('stuck');
});

test('a durable subscription collects while its listener is away', async () => {
  const news = topic(unique());
  const login = { clientId: unique() };
  const seen = [];
  for (const text of ['first', 'second']) {
    const { jms } = await pushClient({}, login);
    jms.listen(news, (heard) => void seen.push(heard), { subscription: 'audit' });
    await jms.start();
    if (text === 'first') await direct().convertAndSend(news, text);
    await until(() => seen.at(-1)).toBe(text);
    await jms.close();
    await direct().convertAndSend(news, 'second');
  }
  expect(seen).toEqual(['first', 'second']);
});

test('a request without the credentials is refused, even at the right address', async () => {
  const { jms, server, requests } = await pushClient({ username: 'broker', password: 'a<b&c' });
  const name = unique();
  const seen = [];
  jms.listen(name, (text) => void seen.push(text));
  await jms.start();
  await jms.template.convertAndSend(name, 'real');
  await until(() => seen).toEqual(['real']);
  const post = async (path, headers) =>
    (await fetch(`${server.origin}${path}`, { method: 'POST', headers, body: 'x' })).status;
  const [{ url: path }] = requests;
  expect([await post(path), await post(path, { authorization: `Basic ${btoa('broker:wrong')}` })]).toEqual([401, 401]);
  expect(await post('/hooks/jms/other', { authorization: `Basic ${btoa('broker:a<b&c')}` })).toBe(405);
  expect(seen).toEqual(['real']);
});

test('a listener that the server could not reach is told, registers again, and misses nothing', async () => {
  const { jms, server } = await pushClient();
  const name = unique();
  const seen = [];
  const hangUp = (socket) => socket.destroy();
  jms.listen(name, (text) => void seen.push(text));
  await jms.start();
  server.on('connection', hangUp);
  await jms.template.convertAndSend(name, 'x');
  await until(() => jms.events.listenerError[0]?.error.message).toContain(server.origin);
  server.off('connection', hangUp);
  await until(() => seen).toEqual(['x']);
});

test('a body past the limit is reported, and stays on the broker', async () => {
  const { jms } = await pushClient({ maxBodySize: 10 });
  const name = unique();
  jms.listen(name, () => undefined);
  await jms.start();
  await jms.template.convertAndSend(name, 'longer than ten');
  await until(() => jms.events.listenerError[0]?.error.code).toBe('LIMIT_EXCEEDED');
  await jms.close();
  expect(await direct().receiveAndConvert(name, PATIENT)).toBe('longer than ten');
});

test.each([undefined, {}, { url: 'ftp://host' }, { url: 'http://a:b@host' }, { url: 'http://host', username: 'a:b' }])(
  'the options %j are refused',
  (options) => {
    expect(() => pushEndpoint(options)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  },
);
