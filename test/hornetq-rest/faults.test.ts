// The real server behind a proxy, which loses and changes what passes.
import { topic } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { LOGIN } from '../brokers/catalog.js';
import { failureOf, gate, range, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient, unique } from '../support/clients.js';
import { httpProxyTo, once } from '../support/http-proxy.js';
import { serveHttp } from '../support/push.js';
import { targetName, url } from '../support/target.js';

const direct = () => recordingClient({ url }).template;
const POST = /^POST .*\/create/;
const POLL = /^POST .*acknowledge-next/;
const ACK = /^POST .*acknowledgement\/\d/;
const loseReply = async (_request, forward) => {
  await forward();
  return 'drop';
};
const answerWith = (status) => async () => ({ status, headers: {} });
const origin = url.replace('hornetq+', '').replace(/(:\d+).*/, '$1');

async function through(meddle, options) {
  const proxy = await httpProxyTo(url, meddle);
  return { proxy, jms: recordingClient({ url: proxy.url, ...options }), name: unique() };
}

async function expectOnly(name, payloads) {
  const template = direct();
  for (const payload of payloads) expect(await template.receiveAndConvert(name, PATIENT)).toBe(payload);
  expect(await template.receive(name, BRIEF)).toBeUndefined();
}

describe('a post', () => {
  test.each([
    ['its reply is lost', loseReply],
    ['the server is unavailable', answerWith(503)],
    ['the server has no free producer', answerWith(500)],
    ['a proxy has tired of the connection', answerWith(408)],
    ['a proxy limits the rate', answerWith(429)],
  ])('is stored once when %s', async (_fault, meddle) => {
    const { jms, name, proxy } = await through(once(POST, meddle));
    await jms.template.convertAndSend(name, 'x');
    expect(proxy.log.filter((line) => POST.test(line))).toHaveLength(2);
    await expectOnly(name, ['x']);
  });

  test('has an unknown outcome when every reply is lost', async () => {
    const { jms, name } = await through((request, forward) =>
      request.path.includes('/create') ? loseReply(request, forward) : forward(),
    );
    expect(await failureOf(jms.template.convertAndSend(name, 'x'))).toMatchObject({
      code: 'CONNECTION_LOST',
      outcome: 'unknown',
    });
    await expectOnly(name, ['x']);
  });

  test.each([
    [413, 'body'],
    [431, 'headers'],
  ])('that is answered %i has failed, and its error names the limit', async (status, limit) => {
    const { jms, name } = await through(once(POST, answerWith(status)));
    expect(await failureOf(jms.template.convertAndSend(name, 'x'))).toMatchObject({
      outcome: 'failed',
      message: expect.stringContaining(`limit on a request's ${limit}`),
    });
  });

  test('of a message id that was posted before is stored too', async () => {
    const name = unique();
    for (const text of ['a', 'b']) await direct().convertAndSend(name, text, { messageId: 'same' });
    await expectOnly(name, ['a', 'b']);
  });

  test('follows create, its redirect and create-next where there is no create-with-id, and keeps its query', async () => {
    const { jms, name, proxy } = await through(async (_request, forward) => {
      const {
        headers: { 'msg-create-with-id': withId, link, ...headers },
        ...reply
      } = await forward();
      return { ...reply, headers: { ...headers, ...(link && { link: link.replaceAll('create-with-id', 'other') }) } };
    });
    await jms.template.convertAndSend(name, 'urgent', { priority: 9 });
    await jms.template.convertAndSend(name, 'low', { priority: 0 });
    await jms.template.convertAndSend(name, 'usual');
    const statuses = proxy.log.filter((line) => POST.test(line)).map((line) => line.slice(-3));
    // The harness has Artemis refuse duplicates, which makes it redirect.
    expect(statuses).toEqual([...(targetName === 'artemis-rest' ? ['307'] : []), '201', '201', '201']);
    await expectOnly(name, ['urgent', 'usual', 'low']);
  });
});

describe('a listener gets each message once', () => {
  const onServer = (method, path) => fetch(`${origin}${path}`, { method }).then((reply) => reply.text());
  const consumerOf = ({ path }) => path.replace(/\/acknowledge.*/, '');

  test.each([
    ['the reply to a poll is lost', POLL, loseReply],
    ['the reply to an acknowledgement is lost', ACK, loseReply],
    ['an acknowledgement meets a rate limit', ACK, answerWith(429)],
    ['a poll meets an outage', POLL, answerWith(503)],
    ...[307, 405, 412, 500].map((status) => [`a poll is answered ${status}`, POLL, answerWith(status)]),
    ['its consumer is gone (410)', POLL, (request, forward) => onServer('DELETE', consumerOf(request)).then(forward)],
  ])('when %s', async (_fault, pattern, meddle) => {
    const { jms, name } = await through(once(pattern, meddle));
    const seen = [];
    for (const n of range(3)) await direct().convertAndSend(name, n, { type: 'mail' });
    jms.listen(name, (n) => void seen.push(n), { selector: "JMSType = 'mail'" });
    await jms.start();
    await until(() => seen).toEqual([0, 1, 2]);
    await jms.close();
    expect([seen, jms.events.listenerError]).toEqual([[0, 1, 2], []]);
    await expectOnly(name, []);
  });

  test('or, if its consumer is gone before the acknowledgement (412), again and with a report', async () => {
    const meddle = (request, forward) => onServer('DELETE', consumerOf(request)).then(forward);
    const { jms, name } = await through(once(ACK, meddle));
    const seen = [];
    jms.listen(name, (text) => void seen.push(text));
    await jms.start();
    await direct().convertAndSend(name, 'x');
    await until(() => seen).toEqual(['x', 'x']);
    expect(jms.events.listenerError).toMatchObject([{ phase: 'acknowledge', error: { code: 'CONNECTION_LOST' } }]);
  });
});

test("a listener subscribes again when its subscription's queue is deleted", async () => {
  const paths = (pattern) => proxy.log.flatMap((line) => pattern.exec(line)?.[1] ?? []);
  const deleteQueue = async (_request, forward) => {
    const [queue] = paths(/^HEAD (\S+jmskit\.subscriber\S+)/);
    const [subscriptions] = paths(/^POST (\S+pull-subscriptions) /);
    for (const path of [queue, `${subscriptions}/acknowledged/${queue.split('/').at(-1)}`]) {
      await fetch(`${origin}${path}`, { method: 'DELETE' });
    }
    return forward();
  };
  const { jms, name, proxy } = await through(once(POLL, deleteQueue));
  const seen = [];
  jms.listen(topic(name), (text) => void seen.push(text));
  await jms.start();
  await until(() => new Set(paths(/^POST (\S+jmskit\.subscriber[^/]+)\/pull-consumers 201/)).size).toBe(2);
  await direct().convertAndSend(topic(name), 'x');
  await until(() => seen).toEqual(['x']);
});

test('what a consumer held during an outage comes back as soon as the server does', async () => {
  const state = { isDown: false };
  const stuck = gate();
  const seen = [];
  const { jms, name } = await through((_request, forward) => (state.isDown ? 'drop' : forward()));
  jms.listen(name, (text) => {
    seen.push(text);
    return stuck.opened;
  });
  await jms.start();
  await direct().convertAndSend(name, 'x');
  await until(() => seen).toEqual(['x']);
  state.isDown = true;
  stuck.open();
  await until(() => jms.events.reconnectFailed.some(({ error }) => error.code === 'CONNECTION_FAILED')).toBe(true);
  state.isDown = false;
  await until(() => seen).toEqual(['x', 'x']);
});

test.each([400, 500])("a proxy's %i is not taken for HornetQ's", async (status) => {
  const state = { isDown: true };
  const { jms, name } = await through((_request, forward) => (state.isDown ? { status, headers: {} } : forward()));
  await expect(jms.start()).rejects.toMatchObject({ code: 'CONNECTION_FAILED' });
  state.isDown = false;
  await jms.template.convertAndSend(name, 'x');
  await expectOnly(name, ['x']);
});

test.each([302, 500])('a server that has come to answer everything with %i is not healthy', async (status) => {
  const state = { isDown: false };
  const { jms } = await through((_request, forward) => (state.isDown ? { status, headers: {} } : forward()));
  expect(await jms.health()).toMatchObject({ status: 'up' });
  state.isDown = true;
  expect(await jms.health()).toMatchObject({ status: 'down' });
});

test('properties pass a proxy that drops headers with an underscore and adds a security policy', async () => {
  const { jms, name } = await through(async (request, forward) => {
    request.headers = Object.fromEntries(Object.entries(request.headers).filter(([key]) => /^[a-z\d-]+$/.test(key)));
    const reply = await forward();
    return { ...reply, headers: { ...reply.headers, 'content-security-policy': "default-src 'none'" } };
  });
  const properties = { order_id: 'a', größe: 'b' };
  await jms.template.convertAndSend(name, 'x', { properties });
  const received = await jms.template.receive(name, { selector: "order_id = 'a'", ...PATIENT });
  expect(received.properties).toEqual(properties);
});

test('a link or a redirect to another origin is never followed there', async () => {
  const visits = [];
  const other = await serveHttp((request, response) => {
    visits.push(request.url);
    response.end();
  });
  const { jms, name } = await through(async (request, forward) => {
    if (request.path.includes('/create/') && !request.path.includes('/create/moved')) {
      return {
        status: 307,
        headers: { location: `${other.origin}${request.path.replace('/create/', '/create/moved')}` },
      };
    }
    const reply = await forward();
    const moved = JSON.stringify(reply.headers).replaceAll(/http:\/\/127\.0\.0\.1:\d+/g, other.origin);
    return { ...reply, headers: JSON.parse(moved) };
  }, LOGIN);
  await jms.template.convertAndSend(name, 'x');
  expect(await jms.template.receiveAndConvert(name, PATIENT)).toBe('x');
  expect(visits).toEqual([]);
});

test("a sender's Link header is not taken for the server's", async () => {
  const { jms, name, proxy } = await through();
  const link = '</queues/elsewhere>; rel="acknowledgement"';
  await jms.template.receive(name, BRIEF);
  const [path] = proxy.log.flatMap((line) => /^HEAD (\S+) 200/.exec(line)?.[1] ?? []);
  const headers = { link, 'content-type': 'text/plain', 'content-language': 'no' };
  await fetch(`${origin}${path}/create/1`, { method: 'POST', headers, body: 'hei' });
  expect(await jms.template.receive(name, PATIENT)).toMatchObject({
    body: { kind: 'text', value: 'hei' },
    properties: { http_content$language: 'no' },
  });
  expect(proxy.log.join()).not.toContain('elsewhere');
  await expectOnly(name, []);
});
