import type { ConnectionSource } from '../connection/api.js';
import type { ListenerContainer } from '../listener/listener-container.js';
import { addressOf } from '../message/destination.js';
import { withDeadline } from '../support/deadline.js';
import { reasonOf } from '../support/errors.js';
import { defined } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { Health } from './health.js';

const CHECK_TIMEOUT = 3_000;

type BrokerHealth = Pick<Health, 'broker' | 'reason'>;

/** Takes one round trip, or none during an outage. The promise never rejects. */
export async function checkBroker(source: ConnectionSource): Promise<BrokerHealth> {
  const found: { broker?: string } = {};
  try {
    if (source.outage) throw source.outage;
    await withDeadline('The health check', { timeout: CHECK_TIMEOUT }, async (deadline) => {
      const connection = await source.createConnection({ anonymous: true, ...deadline.remaining });
      found.broker = connection.broker;
      await deadline.race(connection.check()).finally(() => connection.close());
    });
    return found;
  } catch (error) {
    return { ...found, reason: reasonOf(error) };
  }
}

export function healthOf(broker: BrokerHealth, containers: readonly ListenerContainer[], isStarted: boolean): Health {
  const problems = containers.map((container) => problemOf(container, isStarted));
  const listeners = containers.map((container, index) => entryOf(container, problems[index]));
  const reason = broker.reason ?? problems.find(Boolean);
  return reason === undefined
    ? { status: 'up', ...broker, listeners }
    : { status: 'down', ...broker, reason, listeners };
}

function entryOf(container: ListenerContainer, problem: string | undefined): Health['listeners'][number] {
  const { name, destination, state, connection, held } = container;
  const { monitor, settings, circuitBreaker } = container.endpoint;
  const { handled, failed, deadLettered, discarded, lastError, lastProgress } = monitor;
  return defined({
    name,
    destination: addressOf(destination),
    state,
    circuit: circuitBreaker?.state,
    reason: problem ?? connection?.held.reason,
    handled,
    failed,
    deadLettered,
    discarded: settings.whenExhausted === 'discard' ? discarded : undefined,
    inFlight: container.inFlight,
    held,
    lastError: lastError?.text,
    lastErrorTime: lastError?.time,
    lastProgress,
  });
}

/** A listener that the application has paused or stopped is as it should be. */
function problemOf(container: ListenerContainer, isStarted: boolean): string | undefined {
  const { name, state, failure, autoStart, stallReason } = container;
  if (stallReason !== undefined) return `The listener ${quote(name)} can make no progress. ${stallReason}`;
  const problem = `The listener ${quote(name)} is not subscribed.`;
  if (failure !== undefined) return `${problem} ${reasonOf(failure.error)}`;
  if (state === 'starting') return `${problem} It is starting.`;
  return state === 'stopped' && autoStart && !isStarted ? `${problem} The client has not been started.` : undefined;
}
