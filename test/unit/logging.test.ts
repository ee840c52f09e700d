// What the log, a dead letter and the debug log say of a failure.
import { execFile } from 'node:child_process';
import { Console } from 'node:console';
import { Writable } from 'node:stream';
import { inspect, promisify } from 'node:util';
import { runInNewContext } from 'node:vm';
import { Logger as NestLogger } from '@nestjs/common';
import { NonRetryableError, queue, textMessage } from 'jmskit';
import pino from 'pino';
import { describe, expect, inject, test, vi } from 'vitest';
import winston from 'winston';
import { until } from '../support/async.js';
import { recordingClient } from '../support/clients.js';

function weighParcel(parcel) {
  return parcel.scale.read();
}

async function failWith(handler, { logger, destination = 'q' } = {}) {
  const lines = [];
  const record = (line) => lines.push(line);
  const jms = recordingClient({ url: 'memory://', logger: logger ?? { warn: record, error: record } });
  jms.listen(destination, handler, { name: 'scales', retry: { maxAttempts: 1 } });
  await jms.start();
  await jms.template.convertAndSend('q', {});
  return { jms, lines, letter: await jms.template.receive('q.DLQ') };
}

test.each([
  ['console', (stream) => new Console(stream)],
  ['pino', (stream) => pino(stream)],
  ['winston', (stream) => winston.createLogger({ transports: [new winston.transports.Stream({ stream })] })],
  [
    "Nest's logger",
    (stream) => {
      for (const own of [process.stdout, process.stderr])
        vi.spyOn(own, 'write').mockImplementation((text) => stream.write(text));
      NestLogger.overrideLogger(['warn', 'error']);
      return new NestLogger('JmsModule');
    },
  ],
])("%s shows the stack of a handler's error", async (_name, createLogger) => {
  let output = '';
  const write = (chunk, _encoding, done) => {
    output += chunk;
    done();
  };
  await failWith(weighParcel, { logger: createLogger(new Writable({ write })) });
  await until(() => output).toMatch(/TypeError: Cannot read properties[^]*at weighParcel \(.*logging\.test\.ts:\d+/);
});

test("a dead letter has the error's class and stack, and the listener's name", async () => {
  const { letter } = await failWith(weighParcel);
  expect(letter.properties).toMatchObject({
    jmskitFailureClass: 'TypeError',
    jmskitFailureStack: expect.stringMatching(/^TypeError: Cannot read.*\n {4}at weighParcel /),
    jmskitFailureListener: 'scales',
  });
});

test('a dead letter that fails again keeps nothing of its earlier failure', async () => {
  const { jms, letter } = await failWith(weighParcel);
  await jms.listen('again', () => Promise.reject('a plain string'), { retry: { maxAttempts: 1 } }).start();
  await jms.template.send('again', letter);
  const { properties } = await jms.template.receive('again.DLQ');
  expect(properties).toMatchObject({ jmskitFailureReason: 'a plain string', jmskitFailureListener: 'again' });
  expect(Object.keys(properties).filter((name) => /Class|Stack/.test(name))).toEqual([]);
});

class OutOfStamps extends Error {}

test.each([
  ['a subclass', () => new OutOfStamps('none left'), /OutOfStamps: none left\n +at /],
  ['another realm', () => runInNewContext('new RangeError("too heavy")'), /RangeError: too heavy\n +at /],
  [
    'a cause',
    () => new NonRetryableError('no', { cause: new URIError('bad') }),
    /NonRetryableError: no\n[^]*Caused by: URIError: bad\n +at /,
  ],
  ['a long text', () => new Error('x'.repeat(1e6)), /x…\n +at .*logging\.test\.ts/],
])('the stack of an error with %s is logged, and stored within its bound', async (_title, create, pattern) => {
  const { lines, letter } = await failWith(() => Promise.reject(create()));
  expect(lines[0]).toMatch(pattern);
  expect(lines[0].length).toBeLessThan(11_000);
  expect(letter.properties.jmskitFailureStack).toMatch(pattern);
  expect(letter.properties.jmskitFailureStack.length).toBeLessThanOrEqual(2_000);
});

test("a converter's error is logged with its own stack", async () => {
  const converter = { toMessage: () => textMessage('x'), fromMessage: weighParcel };
  const { lines } = await failWith(() => undefined, { destination: queue('q', { converter }) });
  expect(lines[0]).toMatch(/convert[^]*\n {2}TypeError: .*\n +at .*weighParcel/);
});

test("an error's text can forge neither a line nor a frame", async () => {
  const { lines } = await failWith(() =>
    Promise.reject(new Error('a\njmskit: forged\n    at forged (x.js:1:1)\u001b[2J')),
  );
  const forged = lines[0]
    .split('\n')
    .filter((line) => /^\s*(jmskit: forged|at forged)/.test(line) || line.includes('\u001b'));
  expect(forged).toEqual([]);
});

describe('the debug log', () => {
  const program = `
    import { createJms, queue, textMessage } from 'jmskit';
    const silent = { warn() {}, error() {} };
    const jms = createJms({ url: 'memory://', username: 'clerk', password: 'SECRET', logger: silent });
    const send = (name, text) => jms.template.convertAndSend(name, text, { properties: { pin: 'SECRET' } });
    jms.listen('mails', (text) => { if (text === 'bad SECRET') throw new Error(text); }, { retry: { maxAttempts: 1 } });
    jms.listen('slow', () => new Promise(() => {}), { transacted: true });
    await jms.start();
    await Promise.all([send('slow', 'SECRET'), send('mails', 'good SECRET'), send('mails', 'bad SECRET')]);
    await jms.template.receive('mails.DLQ');
    await jms.transaction(() => send('out', 'SECRET'));
    const late = { toMessage: () => new Promise((_, reject) => setTimeout(reject, 20, new TypeError('SECRET'))), fromMessage() {} };
    await jms.template.convertAndSend(queue('out', { converter: late }), 'SECRET', { timeout: 1 }).catch(() => {});
    await jms.close({ timeout: 10 });
    const away = createJms({ url: 'stomp://clerk:SECRET@127.0.0.1:1', logger: silent });
    await away.start().catch(() => away.close());
  `;
  const run = (NODE_DEBUG) =>
    promisify(execFile)(process.execPath, ['--input-type=module', '--eval', program], {
      cwd: inject('compiled'),
      env: { ...process.env, NODE_DEBUG },
    });

  test('shows connections, subscriptions, settlements and swallowed errors, and no secret or body', async () => {
    const { stderr } = await run('jmskit');
    for (const expected of [
      /Connected to .* over memory/,
      /Subscribed to queue 'mails'/,
      /Acknowledging message 'ID:.*' of queue 'mails'/,
      /Sending to queue 'mails.DLQ' the dead letter of message/,
      /Committed a transaction/,
      /Requeueing 1 unacknowledged messages of queue 'slow'/,
      /Ignored an error while awaiting the handlers of a stopping listener: JmsError ABORTED/,
      /Ignored an error while finishing work that had passed its deadline: JmsError CONVERSION_FAILED at /,
      /Closed the connection/,
      /Could not connect: JmsError CONNECTION_FAILED/,
    ])
      expect(stderr).toMatch(expected);
    expect(stderr).not.toContain('SECRET');
  });

  test('is silent unless it is asked for', async () => {
    expect(await run('')).toEqual({ stdout: '', stderr: '' });
  });
});

const throwing = (name) => Object.defineProperty(new Error('odd'), name, { get: weighParcel });
function revokedProxy() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

test.each([
  ...[undefined, null, 404, { status: 404 }, [1], Symbol('odd'), Object.create(null)].map((message) => [
    `an error whose message is ${inspect(message)}`,
    () => Object.assign(new Error('undefined null'), { message }),
  ]),
  ...['stack', 'message', 'cause', 'name', 'constructor', 'code'].map((name) => [
    `an error whose ${name} throws`,
    () => throwing(name),
  ]),
  ['a revoked proxy', revokedProxy],
  ['an object that JSON leaves out', () => ({ toJSON() {} })],
  ['nothing', () => undefined],
])('a handler that throws %s has its message dead-lettered and answered', async (_title, create) => {
  const jms = recordingClient({ url: 'memory://', logger: { warn() {}, error() {} } });
  const handler = () => {
    throw create();
  };
  jms.listen('q', handler, { retry: { maxAttempts: 2, initialDelay: 0 }, replyOnError: true });
  await jms.start();
  await expect(jms.template.convertSendAndReceive('q', 'x')).rejects.toMatchObject({ code: 'REMOTE_FAILURE' });
  expect((await jms.template.receive('q.DLQ')).properties.jmskitFailureReason).toBeTypeOf('string');
  await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ failed: 2, deadLettered: 1 }] });
});
