import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { onTestFinished } from 'vitest';

class OnDemand extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** Starts the real SDK for the length of a test. */
export function startTelemetry() {
  const exporter = new InMemorySpanExporter();
  const reader = new OnDemand();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  onTestFinished(() => [context, metrics, propagation, trace].forEach((api) => api.disable()));
  return {
    spans: (name) => exporter.getFinishedSpans().filter((span) => name === undefined || span.name === name),
    points: async (name) =>
      (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics.find(
        ({ descriptor }) => descriptor.name === name,
      ).dataPoints,
  };
}
