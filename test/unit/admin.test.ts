import { topic } from 'jmskit';
import { createAdmin } from 'jmskit/admin';
import { expect, test } from 'vitest';
import { managementAccess } from '../../src/admin/http.js';
import { parseJson, toJson } from '../../src/admin/management-requestor.js';
import { failureOf, thrownBy, until } from '../support/async.js';
import { closeLater, recordingClient, unique } from '../support/clients.js';

const access = { host: 'broker.example', secure: false, username: 'clerk', password: 'secret' };

test.each([
  ['rabbitmq', access, undefined, { ...access, port: 15_672, path: '' }],
  ['rabbitmq', { ...access, secure: true }, undefined, { secure: true, port: 15_671 }],
  ['classic', access, undefined, { ...access, port: 8161, path: '/api/jolokia' }],
  [
    'rabbitmq',
    access,
    'https://other.example/mq/api/',
    { host: 'other.example', port: 443, path: '/mq', username: 'clerk' },
  ],
  [
    'classic',
    access,
    'http://a%40b:c%2F@[::1]:81/j/',
    { host: '::1', port: 81, path: '/j', username: 'a@b', password: 'c/' },
  ],
])('the management API of %s is found (%#)', (broker, given, url, expected) => {
  expect(managementAccess(broker, given, url)).toMatchObject(expected);
});

test.each(['localhost:15672', 'http://clerk:sec/ret@host', 'http://clerk:secret%@host', 'http://host?secret'])(
  'the management URL %s is refused, and not repeated',
  (managementUrl) => {
    const { message } = thrownBy(() => createAdmin({ url: 'memory://', managementUrl }));
    expect(message).toContain('managementUrl');
    expect(message).not.toMatch(/sec\/?ret/);
  },
);

test('a Java long survives management JSON, and digits in text stay text', () => {
  const text = '[9223372036854775807,-9007199254740993,5,1.5e+300,"a \\" 12345678901234567890"]';
  expect(parseJson(text)).toEqual([2n ** 63n - 1n, -(2n ** 53n) - 1n, 5, 1.5e300, 'a " 12345678901234567890']);
  expect(toJson(parseJson(text))).toBe(text);
});

test.each([
  [(admin) => admin.purge(topic('news')), "'news' is a topic, not a queue"],
  [(admin) => admin.purge(), 'The queue must be'],
  [(admin) => admin.purge('a', { selector: 'n = 1' }), "purge() has no option 'selector'"],
  [(admin) => admin.removeMessages('a', 'n = 1'), 'takes an options object'],
  [(admin) => admin.removeMessages('a', { selector: 'n =' }), 'Invalid selector'],
  [(admin) => admin.removeMessages('a', { selector: ' ' }), 'blank'],
  [(admin) => admin.moveMessages('a', 'a'), 'its own target'],
  [(admin) => admin.replayDeadLetters('a', { to: 'a' }), 'its own target'],
  [(admin) => admin.changePriority('a', 10), 'from 0 to 9'],
])('a bad call is named (%#)', async (call, text) => {
  expect((await failureOf(call(closeLater(createAdmin({ url: 'memory://' }))))).message).toContain(text);
});

test('on the embedded broker, a listener whose queue is deleted goes on with the next of that name', async () => {
  const url = `memory://${unique()}`;
  const seen = [];
  const jms = recordingClient({ url });
  jms.listen('mail', (text) => void seen.push(text));
  await jms.start();
  await closeLater(createAdmin({ url })).deleteQueue('mail');
  await jms.template.convertAndSend('mail', 'x');
  await until(() => seen).toEqual(['x']);
  expect(jms.events.listenerError).toMatchObject([{ error: { code: 'NOT_FOUND' } }]);
});

test('a login that the broker gets over TLS is not sent to its management API without', () => {
  expect(managementAccess('rabbitmq', { ...access, secure: true }, 'http://broker.example')).not.toHaveProperty(
    'password',
  );
});

test("one call's abort does not fail another that waits for the same connection", async () => {
  const admin = closeLater(createAdmin({ url: 'memory://' }));
  const calls = [admin.listQueues({ signal: AbortSignal.abort() }), admin.listQueues()];
  expect(await Promise.allSettled(calls)).toMatchObject([{ reason: { code: 'ABORTED' } }, { value: [] }]);
});
