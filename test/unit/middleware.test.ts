import { createJms } from 'jmskit';
import { expect, test } from 'vitest';
import { failureOf, until } from '../support/async.js';
import { BRIEF, recordingClient } from '../support/clients.js';

const clientWith = (...middleware) => recordingClient({ url: 'memory://', middleware });

const tracing = (name, log) => ({
  async send({ destination, message }, next) {
    log.push(`${name} sends ${message.body.value} to ${destination.temporary ? 'the requester' : destination.name}`);
    return next({ ...message, properties: { ...message.properties, via: (message.properties.via ?? '') + name } });
  },
  async handle({ listener, messages: [message], payload, attempt }, next) {
    log.push(`${name} sees ${listener} get ${payload} via ${message.properties.via}, attempt ${attempt}`);
    return `${await next()}${name}`;
  },
});

test('it runs around a request, its handler and its reply, the first outermost', async () => {
  const log = [];
  const jms = clientWith(tracing('A', log), tracing('B', log));
  jms.listen('q', (text) => `${text}!`, { name: 'echo' });
  await jms.start();
  expect(await jms.template.convertSendAndReceive('q', 'hi')).toBe('hi!BA');
  expect(log).toEqual([
    ...['A sends hi to q', 'B sends hi to q'],
    ...['A sees echo get hi via AB, attempt 1', 'B sees echo get hi via AB, attempt 1'],
    ...['A sends hi!BA to the requester', 'B sends hi!BA to the requester'],
  ]);
});

test('what it throws fails an attempt, and the dead letter does not pass through it', async () => {
  const sent = [];
  const attempts = [];
  const jms = clientWith(
    {
      send({ message }, next) {
        sent.push(message.messageId);
        return next();
      },
    },
    { handle: ({ attempt }) => Promise.reject(new Error(`denied ${attempts.push(attempt)}`)) },
  );
  jms.listen('q', () => expect.unreachable(), { retry: { initialDelay: 0 } });
  await jms.start();
  const { messageId } = await jms.template.convertAndSend('q', 'x');
  await until(() => jms.events.deadLetter).toMatchObject([{ error: { message: 'denied 3' } }]);
  expect([sent, attempts]).toEqual([[messageId], [1, 2, 3]]);
});

test('its own sends join the transaction of the handler', async () => {
  const handle = async ({ attempt }, next) => {
    await jms.template.convertAndSend('audit', attempt);
    return next();
  };
  const jms = clientWith({ handle });
  jms.listen('q', (_text, { attempt }) => (attempt === 1 ? Promise.reject(new Error('no')) : undefined), {
    transacted: true,
    retry: { initialDelay: 0 },
  });
  await jms.start();
  await jms.template.convertAndSend('q', 'x');
  expect([await jms.template.receiveAndConvert('audit'), await jms.template.receive('audit', BRIEF)]).toEqual([
    2,
    undefined,
  ]);
});

test('its mistakes are named', async () => {
  for (const middleware of [[() => undefined], [{}], [{ send: true }], {}]) {
    expect(() => createJms({ url: 'memory://', middleware })).toThrow('send() or handle()');
  }
  await expect(clientWith({ send: (call, next) => next(call) }).template.convertAndSend('q', 'x')).rejects.toThrow(
    'passes to next()',
  );
  const { template } = clientWith({ send: async () => ({ messageId: 'none' }) });
  expect((await failureOf(template.convertSendAndReceive('q', 'x'))).message).toContain('did not call next()');
});
