import { randomUUID } from 'node:crypto';
import { ignore, type SubscribeOptions } from '../../src/transport/toolkit.js';
import type { Peer } from './peer.js';
import { ownName } from './routes.js';
import type { Topology } from './topology.js';

/** The queue that a subscription reads. */
export interface Source {
  readonly queue: string;
  /** The queue is deleted with its last consumer, so the subscription has to keep one. */
  readonly needsConsumer: boolean;
  /** Called when the subscription has ended. Never fails. */
  release(): Promise<void>;
}

/** Its messages wait there, so the name is a stored format. */
export const durableQueueName = (clientId: string | undefined, name: string): string =>
  ownName('durable', clientId ?? '', name);

/** `topology` is that of the connection that will consume, since an exclusive queue belongs to its connection. */
export async function openSource(peer: Peer, topology: Topology, options: SubscribeOptions): Promise<Source> {
  const { destination, subscription } = options;
  const route = peer.routes.of(destination);
  if (destination.kind === 'queue') {
    await topology.requireQueue(route.routingKey, destination.temporary === true);
    const release = options.exclusive ? await peer.lock('reply queue', destination.name) : undefined;
    return { queue: route.routingKey, needsConsumer: false, release: async () => release?.() };
  }

  await topology.prepare(route, false);
  const giveUpName = subscription ? peer.subscriptions.register(subscription) : ignore;
  const queue = subscription?.durable
    ? durableQueueName(peer.clientId, subscription.name)
    : subscription
      ? ownName('shared', peer.clientId ?? '', subscription.name)
      : ownName('subscriber', randomUUID());
  const release = async () => {
    giveUpName();
    if (!subscription) await topology.run('Unsubscribing', (channel) => channel.deleteQueue(queue)).catch(ignore);
  };
  try {
    if (subscription?.durable) await topology.declareDurableQueue(queue, {});
    else {
      // RabbitMQ 4 refuses a queue that is neither durable nor exclusive. The expiry is for one that a crash leaves.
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
  return { queue, needsConsumer: subscription?.durable === false, release };
}
