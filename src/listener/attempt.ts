import { handleThrough } from '../middleware/middleware.js';
import { onAbort } from '../support/abort.js';
import { Deferred } from '../support/deferred.js';
import { JmsError } from '../support/errors.js';
import { runWithin } from '../transaction/scope.js';
import type { TransactionContext } from '../transaction/transaction-context.js';
import type { BatchHandler, MessageHandler } from './api.js';
import type { Handler } from './handler-router.js';
import type { InboundMessage } from './inbound-message.js';
import type { ListenerEndpoint } from './listener-endpoint.js';

export interface Attempt {
  readonly handler: Handler;
  readonly messages: readonly InboundMessage[];
  readonly payloads: unknown[];
  readonly number: number;
  /** Aborts when the messages can no longer be acknowledged. */
  readonly signal: AbortSignal;
  readonly transaction: TransactionContext | undefined;
  readonly acknowledge: () => Promise<void>;
}

const refuseToAcknowledge = (): never => {
  throw new JmsError(
    'ILLEGAL_STATE',
    'A transacted listener has no acknowledge(). It commits when its handler resolves.',
  );
};

/** Calls the handler once: in its transaction, within its timeout, and through the middleware. */
export function runAttempt(endpoint: ListenerEndpoint, attempt: Attempt): unknown {
  const { transaction, signal, acknowledge } = attempt;
  const run = () =>
    attempt.handler.timeout === Infinity
      ? callHandler(endpoint, attempt, signal, acknowledge)
      : callWithTimeout(endpoint, attempt);
  return transaction ? runWithin(transaction, run) : run();
}

function callHandler(
  { settings, handlerFrames }: ListenerEndpoint,
  attempt: Attempt,
  signal: AbortSignal,
  acknowledgeMessages: () => Promise<void>,
): unknown {
  const { batch, transacted } = settings;
  const { name, destination, middleware, call: handler } = attempt.handler;
  const { payloads, number } = attempt;
  const messages = attempt.messages.map(({ message }) => message);
  const message = messages[0];
  const payload = batch ? payloads : payloads[0];
  const acknowledge = transacted ? refuseToAcknowledge : acknowledgeMessages;
  const handle = () =>
    batch || message === undefined
      ? (handler as BatchHandler)(payloads, { messages, attempt: number, signal, acknowledge })
      : (handler as MessageHandler)(payload, { message, attempt: number, signal, acknowledge });
  if (middleware.length === 0) return handlerFrames.call(handle);
  const call = { listener: name, destination, messages, payload, attempt: number, signal };
  // The outer frame is for a middleware that awaits a stop. The handler needs its own, because an async stack trace ends
  // at a middleware that calls then() on the result of next() and also returns it.
  return handlerFrames.call(() => handleThrough(middleware, call, () => handlerFrames.call(handle)));
}

/** The attempt does not wait for a handler that has timed out, because one that never returns must not keep its place. */
async function callWithTimeout(endpoint: ListenerEndpoint, attempt: Attempt): Promise<unknown> {
  const { timeout } = attempt.handler;
  const cancel = new AbortController();
  const timedOut = new Deferred();
  let acknowledge = attempt.acknowledge;
  const timer = setTimeout(() => {
    const error = new JmsError('TIMEOUT', `The handler did not finish within ${timeout} ms.`);
    acknowledge = () => timedOut.promise;
    timedOut.reject(error);
    cancel.abort(error);
  }, timeout);
  const stopListening = onAbort(attempt.signal, () => {
    // A stop may leave the handler running, and its timer must not keep the process alive then.
    timer.unref();
    cancel.abort(attempt.signal.reason);
  });
  try {
    return await Promise.race([timedOut.promise, callHandler(endpoint, attempt, cancel.signal, () => acknowledge())]);
  } finally {
    clearTimeout(timer);
    stopListening();
  }
}
