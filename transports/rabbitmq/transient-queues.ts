// The queues of subscriptions that are not durable. While a classic queue's node is down, the broker refuses every send
// to a topic that the queue is bound to. So these queues are replicated with `queueType=quorum`, and otherwise their
// subscribers take them off the topic.
import {
  JmsError,
  hasCode,
  ignoreError,
  logIgnored,
  quote,
  sleep,
  type LossHandler,
} from '../../src/transport/toolkit.js';
import { consume } from './amqplib-internals.js';
import type { ConnectionContext, ConnectionRole } from './connection-context.js';
import { probeConsuming } from './probes.js';
import type { Route } from './routes.js';
import { throwUnlessInequivalent, type Topology } from './topology.js';

/** How many milliseconds a queue that does not end with its connection outlasts subscribers that have crashed. */
const EXPIRY = 60_000;

/** How many milliseconds a declaration may take before its queue is suspected to be on a node that is down. */
const SUSPECT_AFTER = 1_000;

/** How many times, and how many milliseconds apart, a queue is checked for a consumer that may have just closed. */
const UNUSED_POLL = { checks: 4, interval: 25 };

/** How many milliseconds apart the members of a shared subscription check that its queue exists. */
const WATCH_INTERVAL = 5_000;

const DECLARING = 'Could not declare the queue of the subscription';

export interface TransientQueue {
  /** Whether the queue is deleted when it has no consumer. */
  readonly needsConsumer: boolean;
  /** Declares and binds the queue. */
  open(): Promise<void>;
  /** Reports a loss of the queue that the broker does not tell its consumers, until `release()`. */
  readonly watch?: (onLost: LossHandler) => void;
  /** Never fails. */
  release(): Promise<void>;
}

/** The queue of a subscription without a name. */
export function subscriberQueue(
  context: ConnectionContext,
  topology: Topology,
  queue: string,
  route: Route,
): TransientQueue {
  return context.declarations.isReplicated
    ? replicatedSubscriberQueue(context, topology, queue, route)
    : exclusiveSubscriberQueue(context, topology, queue, route);
}

/**
 * The queue of a lost connection is only unbound, and left to expire. If it were deleted while it elects a leader, a send
 * to its topic could go unconfirmed.
 */
function replicatedSubscriberQueue(
  context: ConnectionContext,
  topology: Topology,
  queue: string,
  route: Route,
): TransientQueue {
  const unbind = context.orphans.track((raw) => raw.unbindQueue(queue, route.exchange, route.routingKey), topology);
  return {
    needsConsumer: true,
    async open() {
      const { args } = context.declarations.helperQueue({ 'x-expires': EXPIRY });
      await topology.run(DECLARING, (channel) => channel.assertQueue(queue, { arguments: args }));
      await topology.bind(queue, route);
    },
    release: () => unbind().then(() => deleteQueue(topology, queue)),
  };
}

/**
 * Nobody can unbind or delete the exclusive queue of a lost connection. It is therefore bound through an exchange of the
 * same name, which the subscriber's next connection can delete.
 */
function exclusiveSubscriberQueue(
  context: ConnectionContext,
  topology: Topology,
  queue: string,
  route: Route,
): TransientQueue {
  const deleteExchange = context.orphans.track((channel) => channel.deleteExchange(queue), topology);
  return {
    needsConsumer: false,
    async open() {
      const { exchange, routingKey } = route;
      const args = context.declarations.transientArguments;
      await topology.run(DECLARING, async (channel) => {
        await channel.assertQueue(queue, { durable: false, exclusive: true, arguments: args });
        await channel.assertExchange(queue, 'fanout', { autoDelete: true, internal: true });
        await channel.bindQueue(queue, queue, '');
      });
      await topology.run(`Could not bind to the exchange ${quote(exchange)}`, (channel) =>
        channel.bindExchange(queue, exchange, routingKey),
      );
    },
    release: () => deleteExchange().then(() => deleteQueue(topology, queue)),
  };
}

async function deleteQueue(topology: Topology, queue: string): Promise<void> {
  await topology
    .run('Unsubscribing', (channel) => channel.deleteQueue(queue))
    .catch(ignoreError("deleting a subscriber's queue"));
}

/** The queue of a shared subscription. One that exists is used whatever its type, so that all members share it. */
export function sharedQueue(
  context: ConnectionContext,
  topology: Topology,
  queue: string,
  route: Route,
): TransientQueue {
  const { declarations } = context;
  // RabbitMQ 4 refuses a queue that is neither durable nor exclusive, and a quorum queue cannot be auto-delete.
  const classic = { autoDelete: true, expires: EXPIRY, arguments: declarations.transientArguments };
  const declare = () =>
    declarations.isReplicated
      ? topology.declareHelperQueue(queue, { 'x-expires': EXPIRY })
      : topology.run(DECLARING, (channel) => channel.assertQueue(queue, classic)).catch(throwUnlessInequivalent);
  // A declaration with other arguments is refused without a look at the queue's node, but a check waits for that node.
  const declareAndCheck = async () => {
    await declare();
    await topology.countConsumers(queue);
  };
  const released = new AbortController();
  return {
    needsConsumer: true,
    watch: (onLost) => void watchForDeletion(context, queue, released.signal, onLost),
    async open() {
      if (!(await succeedsInTime(declareAndCheck()))) {
        await deleteIfDown(context.consuming, queue).catch(ignoreError('deleting a queue whose node may be down'));
        await declare();
      }
      await topology.bind(queue, route);
    },
    async release() {
      released.abort();
      if (declarations.isReplicated)
        await deleteIfUnused(context.consuming, queue).catch(ignoreError('deleting a shared queue'));
    },
  };
}

/**
 * When a frozen node runs on, its auto-delete queue deletes the queue that has replaced it under the same name. The
 * consumers of that queue are not cancelled. They just get no more messages.
 */
async function watchForDeletion(context: ConnectionContext, queue: string, signal: AbortSignal, onLost: LossHandler) {
  while ((await sleep(WATCH_INTERVAL, signal)) && context.consuming.socket.reason === undefined) {
    try {
      // The broker would log each further check that it refuses.
      if ((await context.countConsumers(queue)) === undefined) return;
    } catch (error) {
      if (error instanceof JmsError && error.code === 'NOT_FOUND') onLost(error);
      else logIgnored('checking the queue of a shared subscription', error);
    }
  }
}

/** Resolves with false if the queue is slow to answer, or has been deleted meanwhile. */
async function succeedsInTime(declaring: Promise<void>): Promise<boolean> {
  const settled = new AbortController();
  try {
    return await Promise.race([declaring.then(() => true), sleep(SUSPECT_AFTER, settled.signal).then(() => false)]);
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND')) throw error;
    return false;
  } finally {
    settled.abort();
  }
}

/**
 * With `if-unused`, the broker deletes a classic queue whose node is down, and keeps one that has consumers. It closes
 * the connection of a client that asks the same of a quorum queue.
 */
async function deleteIfDown({ socket, topology }: ConnectionRole, queue: string): Promise<void> {
  const { type } = await probeConsuming(socket, queue);
  if (type === 'classic') await topology.run('Deleting', (channel) => channel.deleteQueue(queue, { ifUnused: true }));
}

/** Does for a quorum queue what `auto-delete` does for a classic one. The queue's expiry covers a failure. */
async function deleteIfUnused({ socket, topology }: ConnectionRole, queue: string): Promise<void> {
  for (let check = 1; await topology.countConsumers(queue); check++) {
    if (check === UNUSED_POLL.checks) return;
    await sleep(UNUSED_POLL.interval);
  }
  // A queue that is too busy to answer reports no consumers either. Only a count that includes a known one is sure.
  const channel = await socket.openChannel();
  try {
    await channel.call('Unsubscribing', async (raw) => {
      await raw.prefetch(1);
      await consume(raw, queue, () => undefined);
      if ((await raw.checkQueue(queue)).consumerCount === 1) await raw.deleteQueue(queue);
    });
  } finally {
    await channel.close();
  }
}
