import { SpanStatusCode, trace } from '@opentelemetry/api';
import { createJms, textMessage } from 'jmskit';
import { otel } from 'jmskit/otel';
import { createTestBroker } from 'jmskit/testing';
import { vi, describe, expect, test } from 'vitest';
import { until, failureOf } from '../support/async.js';
import { closeLater, recordingClient } from '../support/clients.js';
import { refusingDeadLetters } from '../support/refusing-dead-letters.js';
import { startTelemetry } from '../support/telemetry.js';

function setUp(options, like) {
  const broker = createTestBroker({ like });
  // The middleware comes first, as in an application that starts the SDK late.
  const jms = recordingClient({ transport: broker, middleware: [otel(options)] });
  return { broker, jms, ...startTelemetry() };
}

const parentOf = (span) => span.parentSpanContext?.spanId;
const idOf = (span) => span.spanContext().spanId;

test('a request, its handler and its reply are one trace, without the name of the temporary queue', async () => {
  const { jms, broker, spans } = setUp({ system: 'activemq' });
  jms.listen('rates', () => 120);
  await jms.start();
  await jms.template.convertSendAndReceive('rates', 'US');
  await broker.idle();
  const [[request], [handling], [reply]] = ['send rates', 'process rates', 'send'].map(spans);
  expect([parentOf(handling), parentOf(reply)]).toEqual([idOf(request), idOf(handling)]);
  expect(reply.attributes).toMatchObject({ 'messaging.system': 'activemq', 'messaging.destination.temporary': true });
  expect(reply.attributes).not.toHaveProperty(['messaging.destination.name']);
});

test('each attempt is a span, and the message is counted once', async () => {
  const { jms, broker, spans, points } = setUp();
  jms.listen('mail', (_text, { attempt }) => (attempt === 1 ? Promise.reject(new RangeError('too heavy')) : undefined));
  await jms.start();
  await jms.template.convertAndSend('mail', 'x');
  await broker.skipDelays();
  expect(spans('process mail')).toMatchObject([
    {
      status: { code: SpanStatusCode.ERROR, message: 'too heavy' },
      attributes: { 'error.type': 'RangeError', 'jmskit.attempt': 1 },
      events: [{ name: 'exception' }],
    },
    { status: { code: SpanStatusCode.UNSET }, attributes: { 'jmskit.attempt': 2 } },
  ]);
  const labels = (operation) => ({
    ...{ 'messaging.system': 'jms', 'messaging.destination.name': 'mail' },
    ...{ 'messaging.operation.name': operation, 'messaging.operation.type': operation },
  });
  const summary = async (name) =>
    (await points(name)).map(({ attributes, value }) => [attributes, value.count ?? value]);
  expect(await summary('messaging.client.sent.messages')).toEqual([[labels('send'), 1]]);
  expect(await summary('messaging.client.operation.duration')).toEqual([[labels('send'), 1]]);
  expect(await summary('messaging.client.consumed.messages')).toEqual([[labels('process'), 1]]);
  expect(await summary('messaging.process.duration')).toEqual([
    [{ ...labels('process'), 'error.type': 'RangeError' }, 1],
    [labels('process'), 1],
  ]);
});

test('a failed send has the code of its error', async () => {
  const { jms, spans, points } = setUp({}, 'hornetq-stomp');
  await failureOf(jms.template.convertAndSend('mail', 'x', { deliveryDelay: 5_000 }));
  const failed = [{ attributes: { 'error.type': 'UNSUPPORTED_FEATURE' } }];
  expect([spans(), await points('messaging.client.sent.messages')]).toMatchObject([failed, failed]);
});

test('a batch links to each send', async () => {
  const { jms, broker, spans } = setUp();
  jms.listen('mail', () => undefined, { batch: { size: 2 } });
  await jms.start();
  for (const text of ['a', 'b']) await jms.template.convertAndSend('mail', text);
  await broker.idle();
  const [batch] = spans('process mail');
  expect(batch.links.map(({ context }) => context.spanId)).toEqual(spans('send mail').map(idOf));
  expect([parentOf(batch), batch.attributes['messaging.batch.message_count']]).toEqual([undefined, 2]);
});

test.each([{}, { traceparent: 'nonsense' }, { traceparent: 7 }])(
  'with %j, a handler joins no trace of its listener',
  async (properties) => {
    const { jms, broker, spans } = setUp();
    jms.listen('mail', () => undefined);
    await trace.getTracer('test').startActiveSpan('start-up', () => jms.start());
    await jms.template.execute((session) => session.createProducer('mail').send(textMessage('x', { properties })));
    await broker.idle();
    expect(spans('process mail').map(parentOf)).toEqual([undefined]);
  },
);

test('a forwarded message loses the state of its earlier trace, and a hyphen is written as Java does', async () => {
  const propagator = {
    inject: (_context, carrier, setter) => setter.set(carrier, 'x-trace', 'new'),
    extract: (context) => context,
    fields: () => ['x-trace', 'state'],
  };
  const { jms, broker } = setUp({ propagator });
  await jms.template.convertAndSend('mail', 'x', { properties: { state: 'old', n: 1 } });
  expect(broker.sent()[0].properties).toEqual({ n: 1, x__dash__trace: 'new' });
});

test('without an SDK, a message stays as it is', async () => {
  const broker = createTestBroker();
  await recordingClient({ transport: broker, middleware: [otel()] }).template.convertAndSend('mail', 'x');
  expect(broker.sent()[0].properties).toEqual({});
});

describe('the metrics of a client', () => {
  const valuesOf = async (points, name) =>
    (await points(name)).map(({ value, attributes }) => ({ value, ...attributes }));

  test('count retries and what is given up, without silencing the log', async () => {
    const { points } = startTelemetry();
    const broker = createTestBroker();
    const error = vi.spyOn(console, 'error').mockImplementation(() => undefined);
    vi.spyOn(console, 'warn').mockImplementation(() => undefined);
    const jms = closeLater(createJms({ transport: broker, middleware: [otel()] }));
    const fail = () => Promise.reject(new RangeError('no'));
    jms.listen('kept', fail);
    jms.listen('resent', fail, { whenExhausted: 'discard', retry: { mode: 'resend', maxAttempts: 2 } });
    await jms.start();
    for (const name of ['kept', 'resent']) await jms.template.convertAndSend(name, 1);
    await broker.skipDelays();
    expect(await valuesOf(points, 'jmskit.listener.retries')).toEqual(
      expect.arrayContaining([
        expect.objectContaining({ value: 2, 'jmskit.listener': 'kept' }),
        expect.objectContaining({ value: 1, 'jmskit.listener': 'resent' }),
      ]),
    );
    expect(await valuesOf(points, 'jmskit.dead_letters')).toMatchObject([
      { value: 1, 'messaging.destination.name': 'resent', 'jmskit.outcome': 'discard' },
      { value: 1, 'messaging.destination.name': 'kept', 'jmskit.outcome': 'deadLetter', 'error.type': 'RangeError' },
    ]);
    expect(error).toHaveBeenCalledTimes(2);
  });

  test('show the connection, also to an SDK that starts after the client was created', async () => {
    const broker = createTestBroker();
    const jms = recordingClient({ transport: broker, middleware: [otel()] });
    const { points } = startTelemetry();
    const up = async () => (await points('jmskit.connection.up'))[0].value;
    await jms.start();
    expect(await up()).toBe(1);
    broker.disconnect();
    await until(up).toBe(0);
    await broker.reconnect();
    await until(up).toBe(1);
    expect(await points('jmskit.connection.losses')).toMatchObject([{ value: 1 }]);
  });

  test('show the held messages and the circuit of the listeners that have the middleware', async () => {
    const { points } = startTelemetry();
    const { control, options } = refusingDeadLetters({ url: 'memory://' });
    const jms = recordingClient(options);
    const fail = () => Promise.reject(new Error('no'));
    jms.listen('q', fail, { middleware: [otel()], retry: { maxAttempts: 1 }, circuitBreaker: true });
    jms.listen('untraced', fail);
    await jms.start();
    for (const number of [1, 2, 3]) await jms.template.convertAndSend('q', number);
    await until(() => valuesOf(points, 'jmskit.listener.circuit_open')).toMatchObject([{ value: 1 }]);
    expect(await valuesOf(points, 'jmskit.listener.held_messages')).toMatchObject([
      { value: 2, 'jmskit.listener': 'q' },
    ]);
    control.refuses = () => false;
    await until(() => valuesOf(points, 'jmskit.listener.held_messages')).toMatchObject([{ value: 0 }]);
  });
});
