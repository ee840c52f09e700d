import { Deferred, UnsupportedFeatureError, type Destination } from '../../src/transport/toolkit.js';
import { amqp, described } from './codec/amqp-types.js';
import { SenderLink, errorInOutcome } from './sender-link.js';
import type { ConnectionContext } from './connection-context.js';
import { writeValues } from './codec/value-writer.js';
import { AmqpSubscription } from './subscription.js';

const PROBE = writeValues([
  described('messageAnnotations', amqp('map', [amqp('symbol', 'x-opt-delivery-delay'), amqp('long', 1n)])),
  described('value', amqp('string', 'jmskit checks for the scheduler')),
]);

/**
 * If its scheduler is off, Classic delivers a delayed message at once and reports no error. This probe sends a delayed
 * message to a temporary queue and looks for the property that the scheduler adds. Only a selector is sure to see that
 * property.
 */
export async function requireScheduler(context: ConnectionContext, temporary: Destination): Promise<void> {
  const sessionEndpoint = context.openSessionEndpoint();
  const wasScheduled = new Deferred<boolean>();
  const subscriptions: AmqpSubscription[] = [];
  try {
    for (const isScheduled of [true, false]) {
      const subscription = await AmqpSubscription.open(context, sessionEndpoint, {
        destination: temporary,
        selector: `scheduledJobId IS ${isScheduled ? 'NOT ' : ''}NULL`,
        onDelivery: () => wasScheduled.resolve(isScheduled),
        onLost: wasScheduled.reject,
      });
      subscriptions.push(subscription);
      subscription.grant(1);
    }
    const refusal = errorInOutcome(
      await SenderLink.to(temporary, sessionEndpoint, context.dialect).transfer(PROBE, undefined),
      'The broker refused a test message',
    );
    if (refusal) throw refusal;
    if (await wasScheduled.promise) return;
    throw new UnsupportedFeatureError(
      context.dialect.broker,
      'delivery delay with its scheduler off',
      'Set schedulerSupport="true" on the broker.',
    );
  } finally {
    await Promise.all([...subscriptions.map((subscription) => subscription.close([])), sessionEndpoint.close()]);
  }
}
