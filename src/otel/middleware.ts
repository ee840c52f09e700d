import type * as Api from '@opentelemetry/api';
import type { Destination, Message, Middleware } from '../index.js';
import { OBSERVE_CLIENT, type ObservingMiddleware } from '../middleware/client-observer.js';
import { replaceDriverSpans } from '../support/driver-spans.js';
import { isError, reasonOf } from '../support/errors.js';
import { whenRequireFails } from '../support/optional-peer.js';
import { checkOptions, is, type Rules } from '../support/options.js';
import { destinationAttributes, errorTypeOf, idsOf } from './attributes.js';
import { fromMessage, withContext } from './carrier.js';
import { ClientMetrics } from './client-metrics.js';
import { instrumentsOf, type Instruments } from './instruments.js';
import requirePeers from './require-peers.cjs';

/** The options of `otel()`. */
export interface OtelOptions {
  /** The attribute `messaging.system`, such as `activemq` or `rabbitmq`. Default `jms`. */
  readonly system?: string;
  /** Default: the global tracer provider. */
  readonly tracerProvider?: Api.TracerProvider;
  /** Default: the global meter provider. */
  readonly meterProvider?: Api.MeterProvider;
  /** Default: the global propagator, which the SDK sets to W3C trace context and baggage. */
  readonly propagator?: Api.TextMapPropagator;
}

const RULES: Rules<OtelOptions> = {
  system: is.name,
  tracerProvider: is.objectWith('getTracer'),
  meterProvider: is.objectWith('getMeter'),
  propagator: is.objectWith('inject', 'extract', 'fields'),
};

const SCOPE = 'jmskit';

/** The context key by which OpenTelemetry's SDK suppresses tracing. Only the SDK exports it, which is no peer. */
const SUPPRESS_TRACING = 'OpenTelemetry SDK Context Key SUPPRESS_TRACING';

/** A middleware that traces sends and handlers, carries the trace in the message, and records metrics. */
export function otel(options: OtelOptions = {}): Middleware {
  checkOptions('otel()', options, RULES);
  const api = requirePeers.api(whenRequireFails({ name: '@opentelemetry/api', feature: 'jmskit/otel' })) as typeof Api;
  const { system = 'jms', tracerProvider = api.trace, propagator = api.propagation } = options;
  const tracer = tracerProvider.getTracer(SCOPE);
  /**
   * The context in which each message was handled. A reply is sent after its handler has ended, but its span is still a
   * child of the handler's.
   */
  const handlerContexts = new WeakMap<Message, Api.Context>();

  // Unlike a tracer, a meter that was obtained before the SDK started never records anything. The instruments are
  // therefore created again when the provider changes.
  let metered: { readonly provider: Api.MeterProvider; readonly instruments: Instruments } | undefined;
  const instruments = (): Instruments => {
    const provider = options.meterProvider ?? api.metrics.getMeterProvider();
    if (metered?.provider === provider) return metered.instruments;
    const meter = provider.getMeter(SCOPE);
    const created = instrumentsOf(meter);
    const gauges = [created.connected, created.held, created.circuitOpen];
    meter.addBatchObservableCallback((result) => clientMetrics.collect(result, created), gauges);
    metered = { provider, instruments: created };
    return created;
  };
  const clientMetrics = new ClientMetrics(system, instruments);

  const suppressTracing = api.createContextKey(SUPPRESS_TRACING);
  replaceDriverSpans((call) => api.context.with(api.context.active().setValue(suppressTracing, true), call));

  /** Runs `work` in a span. `record` gets the duration in seconds and the low-cardinality attributes for metrics. */
  async function observe<T>(
    operation: 'send' | 'process',
    destination: Destination,
    span: Api.SpanOptions & { readonly parent: Api.Context },
    work: (context: Api.Context, span: Api.Span) => Promise<T>,
    record: (seconds: number, attributes: Api.Attributes) => void,
  ): Promise<T> {
    const attributes: Api.Attributes = {
      'messaging.system': system,
      'messaging.operation.name': operation,
      'messaging.operation.type': operation,
      ...destinationAttributes(destination),
    };
    const { parent, ...given } = span;
    const all = { ...given, attributes: { ...attributes, ...given.attributes } };
    const started = tracer.startSpan(
      destination.temporary ? operation : `${operation} ${destination.name}`,
      all,
      parent,
    );
    const context = api.trace.setSpan(parent, started);
    const startedAt = performance.now();
    try {
      return await api.context.with(context, () => work(context, started));
    } catch (error) {
      attributes['error.type'] = errorTypeOf(error);
      started.setAttribute('error.type', attributes['error.type']);
      started.setStatus({ code: api.SpanStatusCode.ERROR, message: reasonOf(error) });
      started.recordException(isError(error) ? error : reasonOf(error));
      throw error;
    } finally {
      started.end();
      record((performance.now() - startedAt) / 1_000, attributes);
    }
  }

  const middleware: ObservingMiddleware = {
    [OBSERVE_CLIENT]: (client) => clientMetrics.observe(client),

    send({ destination, message, inReplyTo }, next) {
      const parent = (inReplyTo && handlerContexts.get(inReplyTo)) ?? api.context.active();
      const send = async (context: Api.Context, span: Api.Span) => {
        const injected: Record<string, string> = {};
        propagator.inject(context, injected, api.defaultTextMapSetter);
        const result = await next(withContext(message, injected, propagator.fields()));
        span.setAttribute('messaging.message.id', result.messageId);
        return result;
      };
      const span = { parent, kind: api.SpanKind.PRODUCER, attributes: idsOf(message) };
      return observe('send', destination, span, send, (seconds, attributes) => {
        instruments().sent.add(1, attributes);
        instruments().sending.record(seconds, attributes);
      });
    },

    handle({ destination, messages, listener, attempt }, next) {
      // Extraction starts from the root context, or every message would join the trace that started the listener.
      const origins = messages.map((message) => propagator.extract(api.ROOT_CONTEXT, message, fromMessage));
      const single = messages.length === 1 ? messages[0] : undefined;
      const span = {
        parent: (single && origins[0]) ?? api.ROOT_CONTEXT,
        kind: api.SpanKind.CONSUMER,
        links: origins.flatMap((origin) => api.trace.getSpanContext(origin) ?? []).map((context) => ({ context })),
        attributes: {
          ...(single ? idsOf(single) : { 'messaging.batch.message_count': messages.length }),
          ...{ 'jmskit.listener': listener, 'jmskit.attempt': attempt },
        },
      };
      const handle = (context: Api.Context) => {
        for (const message of messages) handlerContexts.set(message, context);
        return next();
      };
      // A message that is retried in place was delivered only once, so it is counted only once.
      const delivered = messages.filter((message) => !handlerContexts.has(message)).length;
      const retried = attempt > 1 ? messages.length : messages.length - delivered;
      return observe('process', destination, span, handle, (seconds, attributes) => {
        const { 'error.type': failure, ...plain } = attributes;
        if (delivered > 0) instruments().consumed.add(delivered, plain);
        if (retried > 0) instruments().retries.add(retried, { ...plain, 'jmskit.listener': listener });
        instruments().processing.record(seconds, attributes);
      });
    },
  };
  return middleware;
}
