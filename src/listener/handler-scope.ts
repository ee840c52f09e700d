import { AsyncLocalStorage } from 'node:async_hooks';
import { sleep } from '../support/abort.js';
import type { ListenerEndpoint } from './listener-endpoint.js';

/** A handler that goes on for this long after its call of `stop()` or `close()` is taken to be awaiting the call. */
const AWAIT_DETECTION_TIME = 250;

/** One call of a handler. */
export interface HandlerScope {
  readonly endpoint: ListenerEndpoint;
  isRunning: boolean;
}

const scopes = new AsyncLocalStorage<HandlerScope>();

export const runInHandlerScope = <T>(scope: HandlerScope, handler: () => T): T => scopes.run(scope, handler);

/**
 * `work` is a stop that waits for the handlers of `endpoints`. If one of those handlers awaited it, each would wait for
 * the other, so a call from such a handler resolves while the stop goes on. A handler that does not await the call
 * ends by itself, and the promise then keeps its usual meaning.
 */
export function withoutWaitingForCaller(work: Promise<void>, endpoints: readonly ListenerEndpoint[]): Promise<void> {
  const scope = scopes.getStore();
  if (scope === undefined || !scope.isRunning || !endpoints.includes(scope.endpoint)) return work;
  const ended = new AbortController();
  const callerWaits = sleep(AWAIT_DETECTION_TIME, ended.signal).then(() => (scope.isRunning ? undefined : work));
  return Promise.race([work, callerWaits]).finally(() => ended.abort());
}
