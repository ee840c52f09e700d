import { Deferred } from './deferred.js';
import { JmsError, noop } from './errors.js';

const callbacksBySignal = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Runs `callback` when `signal` aborts, or at once if it has; returns a function that stops listening.
 * Callbacks share one listener, because Node.js warns at the eleventh on a signal.
 */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (signal === undefined) return noop;
  if (signal.aborted) {
    callback();
    return noop;
  }
  const callbacks = callbacksBySignal.get(signal) ?? listenTo(signal);
  callbacks.add(callback);
  return () => void callbacks.delete(callback);
}

function listenTo(signal: AbortSignal): Set<() => void> {
  const callbacks = new Set<() => void>();
  callbacksBySignal.set(signal, callbacks);
  signal.addEventListener('abort', () => callbacks.forEach((callback) => callback()), { once: true });
  return callbacks;
}

/** The error for an aborted call. A signal that jmskit aborted has a `JmsError` as its reason, which is passed on. */
export function abortError(action: string, signal: AbortSignal | undefined): JmsError {
  const cause: unknown = signal?.reason;
  return cause instanceof JmsError ? cause : new JmsError('ABORTED', `${action} was aborted.`, { cause });
}

/** Waits for `delay` milliseconds, or until a signal aborts. Resolves to whether the whole time passed. */
export async function sleep(delay: number, ...signals: readonly (AbortSignal | undefined)[]): Promise<boolean> {
  const { promise, resolve } = new Deferred<boolean>();
  const timer = setTimeout(resolve, delay, true);
  const stops = signals.map((signal) => onAbort(signal, () => resolve(false)));
  const hasPassed = await promise;
  clearTimeout(timer);
  for (const stop of stops) stop();
  return hasPassed;
}
