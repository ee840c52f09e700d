import { randomUUID } from 'node:crypto';
import { ignoreError, noop, type SubscribeOptions } from '../../src/transport/toolkit.js';
import type { ConnectionContext } from './connection-context.js';
import { internalName } from './routes.js';
import type { Topology } from './topology.js';

/** The queue that a subscription reads. */
export interface SourceQueue {
  readonly queue: string;
  /** Whether the queue is auto-delete, so that the subscription has to keep a consumer on it at all times. */
  readonly needsConsumer: boolean;
  /** Whether the queue survives its consumers. Any other is a classic queue, which cancels them when it fails. */
  readonly isDurable: boolean;
  /** Called when the subscription has ended. Never fails. */
  release(): Promise<void>;
}

/** The queue of a durable subscription. Messages wait there between runs, so the name is a stored format. */
export const durableQueueName = (clientId: string | undefined, name: string): string =>
  internalName('durable', clientId ?? '', name);

/** `topology` must belong to the socket that will consume, because only that socket can read its exclusive queues. */
export async function openSourceQueue(
  context: ConnectionContext,
  topology: Topology,
  options: SubscribeOptions,
): Promise<SourceQueue> {
  const { destination, subscription } = options;
  const route = context.routes.of(destination);
  if (destination.kind === 'queue') {
    await topology.requireQueue(route.routingKey, destination.temporary === true);
    const release = options.exclusive ? await context.lock('reply queue', destination.name) : undefined;
    return {
      queue: route.routingKey,
      needsConsumer: false,
      isDurable: !destination.temporary,
      release: async () => release?.(),
    };
  }

  await topology.prepare(route, false);
  const releaseName = subscription ? context.subscriptions.register(subscription) : noop;
  const queue = subscription?.durable
    ? durableQueueName(context.clientId, subscription.name)
    : subscription
      ? internalName('shared', context.clientId ?? '', subscription.name)
      : internalName('subscriber', randomUUID());
  const release = async () => {
    releaseName();
    if (!subscription)
      await topology
        .run('Unsubscribing', (channel) => channel.deleteQueue(queue))
        .catch(ignoreError("deleting a subscriber's queue"));
  };
  try {
    if (subscription?.durable) await topology.declareDurableQueue(queue, {});
    else {
      // RabbitMQ 4 refuses a queue that is neither durable nor exclusive. The expiry removes one left by a crash.
      const lifetime = subscription ? { autoDelete: true, expires: 60_000 } : { durable: false, exclusive: true };
      await topology.run('Could not declare the queue of the subscription', (channel) =>
        channel.assertQueue(queue, { ...lifetime, arguments: topology.argumentsFor('classic') }),
      );
    }
    await topology.bind(queue, route);
  } catch (error) {
    await release();
    throw error;
  }
  return { queue, needsConsumer: subscription?.durable === false, isDurable: subscription?.durable === true, release };
}
