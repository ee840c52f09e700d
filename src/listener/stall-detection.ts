import { reasonOf } from '../support/errors.js';
import type { ListenerTask } from './consumer-context.js';
import type { KeyOrderedExecutor } from './key-ordered-executor.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import type { ListenerConsumer } from './listener-consumer.js';

/** How long a window may stay full of messages that await `acknowledge()`, which handlers may call a little later. */
const ACKNOWLEDGE_GRACE = 3_000;

/** So many lost subscriptions without progress in between, the last of them so recently, are a redelivery loop. */
const REDELIVERY_LOOP = { losses: 3, window: 10_000 };

/** A subscribed listener that is not paused. */
export interface RunningListener {
  readonly endpoint: ListenerEndpoint;
  readonly connection: ListenerConnection;
  readonly executor: KeyOrderedExecutor<ListenerTask>;
  /** When the listener was last resumed. The time of a pause is not held against a handler. */
  readonly resumedAt: number;
}

/** Why the listener, or one of its partitions, can make no progress on waiting messages. */
export function stallReasonOf(listener: RunningListener): string | undefined {
  const openCircuit = listener.endpoint.circuitBreaker?.reason;
  if (openCircuit !== undefined) return openCircuit;
  for (const consumer of listener.connection.allConsumers) {
    const reason =
      consumer.flow.stallReason?.message ?? fullWindow(listener, consumer) ?? stuckGrouping(listener, consumer);
    if (reason !== undefined) return reason;
  }
  return stuckHandler(listener) ?? redeliveryLoop(listener);
}

/** The window is full of messages that no handler will finish, so the broker sends no more. */
function fullWindow(
  { endpoint, connection }: RunningListener,
  { tracker, flow }: ListenerConsumer,
): string | undefined {
  const { held, awaitingAcknowledge } = tracker.counts;
  if (flow.isFullOfHeld) return `Its prefetch is full of held messages. ${connection.held.reason ?? ''}`;
  if (held + awaitingAcknowledge < flow.window) return undefined;
  if (Date.now() - (endpoint.monitor.lastProgress ?? 0) < ACKNOWLEDGE_GRACE) return undefined;
  const problem = `Its prefetch is full of messages that were handled but not acknowledged (${awaitingAcknowledge}).`;
  return `${problem} Call acknowledge() for each, or raise 'prefetch'.`;
}

function stuckGrouping({ endpoint }: RunningListener, { groupingSince }: ListenerConsumer): string | undefined {
  const elapsed = Date.now() - (groupingSince ?? Infinity);
  if (elapsed <= endpoint.settings.stuckAfter) return undefined;
  return `Converting a message for groupBy has taken ${inSeconds(elapsed)}. Check the converter and the schema.`;
}

/** A slow handler is no stall while it keeps no other message waiting. */
function stuckHandler({ endpoint, connection, executor, resumedAt }: RunningListener): string | undefined {
  const { stuckAfter, transacted } = endpoint.settings;
  const elapsedFor = ({ startedAt, messages }: ListenerTask) =>
    Date.now() -
    messages.reduce((latest, { admittedAt }) => Math.max(latest, admittedAt), Math.max(startedAt, resumedAt));
  const stuck = executor.running.filter((task) => elapsedFor(task) > stuckAfter);
  const areAllStuck = stuck.length === executor.running.length;
  const blocking = stuck.find(
    (task) =>
      executor.isBlockingOthers(task) ||
      (transacted && task.consumer.isPrefetching && mayHaveWaitingMessages(task.consumer)) ||
      (areAllStuck && !task.consumer.hasRoom) ||
      (areAllStuck && !executor.hasRoom && connection.allConsumers.some(mayHaveWaitingMessages)),
  );
  if (blocking === undefined) return undefined;
  const problem = `A message has been with its handler for ${inSeconds(elapsedFor(blocking))}, and the messages behind it cannot start.`;
  return `${problem} Set 'timeout' to the longest time that a handler may take.`;
}

/** A consumer that asks for no more messages cannot see those that wait on the broker. */
const mayHaveWaitingMessages = ({ tracker, hasRoom, isPrefetching }: ListenerConsumer) =>
  tracker.counts.prefetched + tracker.counts.queued > 0 || !hasRoom || !isPrefetching;

function redeliveryLoop({ endpoint, connection }: RunningListener): string | undefined {
  const losses = endpoint.monitor.lossSeries;
  if (losses === undefined || losses.count < REDELIVERY_LOOP.losses) return undefined;
  if (Date.now() - losses.time > REDELIVERY_LOOP.window || !connection.isNewOrBusy) return undefined;
  return `Its subscription was lost ${losses.count} times before it could settle a message. ${reasonOf(losses.error)}`;
}

const inSeconds = (milliseconds: number) => `${Math.round(milliseconds / 1_000)} s`;
