import { SpanKind, propagation, context, trace } from '@opentelemetry/api';
import { otel } from 'jmskit/otel';
import { expect, test } from 'vitest';
import { client, listening } from '../conformance/subject.js';
import { until } from '../support/async.js';
import { unique } from '../support/clients.js';
import { startTelemetry } from '../support/telemetry.js';

test('a trace and its baggage cross the broker', async () => {
  const { spans } = startTelemetry();
  const middleware = [otel()];
  const tenants = [];
  const handler = () => void tenants.push(propagation.getActiveBaggage().getEntry('tenant').value);
  const { name } = await listening(handler, {}, unique(), { middleware });
  const withTenant = propagation.setBaggage(
    context.active(),
    propagation.createBaggage({ tenant: { value: 'ÅS, Oslo' } }),
  );
  const { messageId } = await trace.getTracer('test').startActiveSpan('checkout', {}, withTenant, (span) =>
    client({ middleware })
      .template.convertAndSend(name, 'x')
      .finally(() => span.end()),
  );
  await until(() => spans().length).toBe(3);

  const [[checkout], [send], [process]] = ['checkout', `send ${name}`, `process ${name}`].map(spans);
  const attributes = {
    'messaging.system': 'jms',
    'messaging.destination.name': name,
    'messaging.message.id': messageId,
  };
  expect(send).toMatchObject({ kind: SpanKind.PRODUCER, attributes, parentSpanContext: checkout.spanContext() });
  const { traceId, spanId } = send.spanContext();
  expect(process).toMatchObject({ kind: SpanKind.CONSUMER, attributes, parentSpanContext: { traceId, spanId } });
  expect(tenants).toEqual(['ÅS, Oslo']);
});
