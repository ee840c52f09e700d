import { JmsError, SendError, topic } from 'jmskit';
import { createAdmin } from 'jmskit/admin';
import { createTestBroker } from 'jmskit/testing';
import { describe, expect, test } from 'vitest';
import { managementAccess } from '../../src/admin/http.js';
import { parseJson, toJson } from '../../src/admin/management-requestor.js';
import { collect, failureOf, range, thrownBy, until } from '../support/async.js';
import { bodies, closeLater, recordingClient, unique } from '../support/clients.js';
import { refusingSends } from '../support/refusing.js';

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

describe('a message that a move or a replay cannot send', () => {
  const refusal = (code, text, outcome = 'failed') => new SendError(outcome, new JmsError(code, text));
  const TOO_LARGE = refusal('BROKER_REFUSED', 'Too large.');

  /** Fills the queue 'in' with a message for each set of options. `refusalOf` gets a message's number and destination. */
  async function setUp(options, refusalOf) {
    const broker = createTestBroker();
    const { template } = recordingClient({ transport: broker });
    for (const [n, each] of options.entries())
      await template.convertAndSend('in', n, { messageId: `ID:${n}`, ...each });
    const transport = refusingSends(broker, ({ name }, { body }) => refusalOf(Number(body.value), name));
    const numbersIn = async (name) => bodies(await collect(template.browse(name))).map(Number);
    return { admin: closeLater(createAdmin({ transport })), numbersIn };
  }
  const plain = (count) => range(count).map(() => ({}));
  const from = (jmskitOrigin) => ({ properties: { jmskitOrigin } });

  test('stays, is named with the queue and the cause, and stops no other', async () => {
    const { admin, numbersIn } = await setUp(plain(250), (n) => n % 20 === 1 && TOO_LARGE);
    const progress = [];
    const error = await failureOf(admin.moveMessages('in', 'out', { scan: true, onProgress: (n) => progress.push(n) }));
    expect(error).toMatchObject({ name: 'SendError', code: 'BROKER_REFUSED', outcome: 'failed' });
    expect(error.message).toContain(
      "stay in the queue 'in', and 237 were moved. The queue 'out' refused message 'ID:1' and 12 more: Too large.",
    );
    expect(await numbersIn('in')).toEqual(range(250).filter((n) => n % 20 === 1));
    expect(await numbersIn('out')).toEqual(range(250).filter((n) => n % 20 !== 1));
    expect(progress.at(-1)).toBe(237);
  });

  test('is not overtaken by the rest of its group', async () => {
    const groups = ['a', 'b', 'a', 'b'].map((groupId) => ({ groupId }));
    const { admin, numbersIn } = await setUp(groups, (n) => n === 0 && TOO_LARGE);
    expect((await failureOf(admin.moveMessages('in', 'out', { scan: true }))).message).toContain('the same group');
    expect([await numbersIn('in'), await numbersIn('out')]).toEqual([
      [0, 2],
      [1, 3],
    ]);
  });

  test('ends the move if it is the tenth in a row', async () => {
    const { admin, numbersIn } = await setUp(plain(12), (n) => n < 10 && TOO_LARGE);
    const { message } = await failureOf(admin.moveMessages('in', 'out', { scan: true }));
    expect(message).toContain("refused message 'ID:0' and 9 more, and was sent no further message");
    expect(await numbersIn('in')).toEqual(range(12));
  });

  test('does not keep the dead letters of other origins from being replayed', async () => {
    const refusals = { locked: refusal('NOT_AUTHORIZED', 'No right.'), gone: refusal('NOT_FOUND', 'No such queue.') };
    const origins = ['locked', 'open', 'gone', 'locked', 'open'].map(from);
    const { admin, numbersIn } = await setUp(origins, (_, name) => refusals[name]);
    expect(await failureOf(admin.replayDeadLetters('in'))).toMatchObject({
      code: 'NOT_AUTHORIZED',
      message: expect.stringMatching(/2 were moved.*'locked'.*No right\..*'gone'.*No such queue\./),
    });
    expect([await numbersIn('in'), await numbersIn('open')]).toEqual([
      [0, 2, 3],
      [1, 4],
    ]);
  });

  test('is still named if a later send has an unknown outcome, which ends the call', async () => {
    const refusals = { 0: TOO_LARGE, 2: refusal('TIMEOUT', 'No answer.', 'unknown') };
    const { admin, numbersIn } = await setUp(plain(4), (n) => refusals[n]);
    expect(await failureOf(admin.moveMessages('in', 'out', { scan: true }))).toMatchObject({
      code: 'TIMEOUT',
      outcome: 'unknown',
      message: expect.stringMatching(/Too large.*No answer/),
    });
    expect([await numbersIn('in'), await numbersIn('out')]).toEqual([[0, 2, 3], [1]]);
  });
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
