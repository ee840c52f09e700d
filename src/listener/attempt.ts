import type { TransactionContext } from '../transaction/transaction-context.js';
import { runWithin } from '../transaction/scope.js';
import { handleThrough } from '../middleware/middleware.js';
import { onAbort } from '../support/abort.js';
import { Deferred } from '../support/deferred.js';
import { JmsError } from '../support/errors.js';
import type { BatchHandler, MessageHandler } from './api.js';
import type { InboundMessage, ListenerEndpoint } from './listener-endpoint.js';

export interface Attempt {
  readonly jobs: readonly InboundMessage[];
  readonly payloads: unknown[];
  readonly number: number;
  readonly abandoned: AbortSignal;
  readonly transaction: TransactionContext | undefined;
  readonly acknowledge: () => Promise<void>;
}

const refuseToAcknowledge = (): never => {
  throw new JmsError(
    'ILLEGAL_STATE',
    'A transacted listener has no acknowledge(). It commits when its handler resolves.',
  );
};

/** Calls the handler once: in its transaction, within its time, and through the middleware. */
export function runAttempt(listener: ListenerEndpoint, attempt: Attempt): unknown {
  const { transaction, abandoned, acknowledge } = attempt;
  const run = () =>
    listener.settings.timeout === Infinity
      ? call(listener, attempt, abandoned, acknowledge)
      : callInTime(listener, attempt);
  return transaction ? runWithin(transaction, run) : run();
}

function call(
  { settings, handler, middleware }: ListenerEndpoint,
  attempt: Attempt,
  signal: AbortSignal,
  acknowledgeJobs: () => Promise<void>,
): unknown {
  const { name, destination, batch, transacted } = settings;
  const messages = attempt.jobs.map(({ message }) => message);
  const [message] = messages;
  const payload = batch ? attempt.payloads : attempt.payloads[0];
  const number = attempt.number;
  const acknowledge = transacted ? refuseToAcknowledge : acknowledgeJobs;
  const handle = () =>
    batch || message === undefined
      ? (handler as BatchHandler)(attempt.payloads, { messages, attempt: number, signal, acknowledge })
      : (handler as MessageHandler)(payload, { message, attempt: number, signal, acknowledge });
  return handleThrough(middleware, { listener: name, destination, messages, payload, attempt: number, signal }, handle);
}

/** A handler that overruns is left behind, as one that never returns must not keep its place. */
async function callInTime(listener: ListenerEndpoint, attempt: Attempt): Promise<unknown> {
  const { timeout } = listener.settings;
  const cancel = new AbortController();
  const overrun = new Deferred();
  let acknowledge = attempt.acknowledge;
  const timer = setTimeout(() => {
    const error = new JmsError('TIMEOUT', `The handler did not finish within ${timeout} ms.`);
    acknowledge = () => overrun.promise;
    overrun.reject(error);
    cancel.abort(error);
  }, timeout);
  const stopListening = onAbort(attempt.abandoned, () => {
    // It may be left behind by a stop, and must not keep the process alive then.
    timer.unref();
    cancel.abort(attempt.abandoned.reason);
  });
  try {
    return await Promise.race([overrun.promise, call(listener, attempt, cancel.signal, () => acknowledge())]);
  } finally {
    clearTimeout(timer);
    stopListening();
  }
}
