import { Deferred, UnsupportedFeatureError, type Destination } from '../../src/transport/toolkit.js';
import type { Peer } from './peer.js';
import type { Wire } from './wire.js';

/**
 * Classic creates a temporary destination when a connection first uses an alias, and deletes it only with the
 * connection. So each has a wire of its own, which also makes its real name known: the wire's, and the number 1.
 */
export async function createOnClassic(wire: Wire, kind: Destination['kind']): Promise<Destination> {
  const what = `Could not create a temporary ${kind}`;
  await wire.request(what, 'SUBSCRIBE', Object.entries({ id: 'first', destination: `/temp-${kind}/only` }));
  await wire.request(what, 'UNSUBSCRIBE', [['id', 'first']]);
  return Object.freeze({ kind, name: `${wire.session}:1`, temporary: true });
}

/** Classic delivers a delayed message at once if its scheduler is off, and says nothing. The scheduler marks its own. */
export function requireScheduler(peer: Peer): Promise<void> {
  return peer.onOwnWire(undefined, async (wire) => {
    const what = 'The broker refused a test message';
    const destination = '/temp-queue/probe';
    const wasScheduled = new Deferred<boolean>();
    wire.receivers.set('probe', ({ headers }) => wasScheduled.resolve(headers.has('scheduledJobId')));
    wire.whenEnded(wasScheduled.reject);
    await wire.request(what, 'SUBSCRIBE', Object.entries({ id: 'probe', destination }));
    await wire.request(what, 'SEND', Object.entries({ destination, AMQ_SCHEDULED_DELAY: 1 }));
    if (await wasScheduled.promise) return;
    const alternative = 'Set schedulerSupport="true" on the broker.';
    throw new UnsupportedFeatureError(peer.dialect.broker, 'delivery delay with its scheduler off', alternative);
  });
}
