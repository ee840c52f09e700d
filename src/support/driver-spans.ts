// OpenTelemetry's auto-instrumentation traces amqplib's consumers and every HTTP request. Once a process traces with
// `jmskit/otel`, those spans would repeat its own, so the transports keep their calls to the drivers out of them.

type Suppress = <T>(call: () => T) => T;

let suppress: Suppress | undefined;

/** `jmskit/otel` calls this with a function that runs a call with tracing suppressed. */
export function replaceDriverSpans(withTracingSuppressed: Suppress): void {
  suppress = withTracingSuppressed;
}

/** For an instrumentation that heeds the active context, as that of HTTP does. */
export const withoutDriverSpans: Suppress = (call) => (suppress ? suppress(call) : call());

/** For an instrumentation that starts from the root context. It keeps the method that it has wrapped in `__original`. */
export const uninstrumented = <Method extends object>(method: Method): Method =>
  (suppress && (method as { readonly __original?: Method }).__original) ?? method;
