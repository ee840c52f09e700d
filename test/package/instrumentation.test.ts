import { expect, inject, test } from 'vitest';
import { asTested, createProject, onBrokers, run } from './installation.js';

const urls = inject('urls');
const instrumented = [urls.rabbitmq, urls['hornetq-rest']].filter(Boolean);

test("with OpenTelemetry's auto-instrumentation, each operation has one span", async () => {
  const folder = await createProject('traced', 'traced', [
    ...['@opentelemetry/api', '@opentelemetry/sdk-trace-node'].map(asTested),
    '@opentelemetry/instrumentation-amqplib@0.70.0',
    '@opentelemetry/instrumentation-http@0.223.3',
  ]);
  const brokers = [urls.memory, ...instrumented];
  const spansWith = async (mode) =>
    JSON.parse(await run(process.execPath, ['main.js', mode], folder, onBrokers(brokers)));
  expect(await spansWith('otel')).toEqual(
    brokers.map(() => ['GET', 'GET', 'process mail', 'send mail', 'send mail.out']),
  );
  // A program that does not use otel() keeps the drivers' spans, which also shows that the instrumentation is on.
  const [ownSpans, ...withDrivers] = await spansWith('plain');
  for (const spans of withDrivers) expect(spans.length).toBeGreaterThan(ownSpans.length);
});
