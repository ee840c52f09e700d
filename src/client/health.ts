import type { ConnectionSource } from '../connection/api.js';
import type { ListenerState } from '../listener/api.js';
import type { ListenerContainer } from '../listener/listener-container.js';
import { addressOf, type Destination } from '../message/destination.js';
import { withDeadline } from '../support/deadline.js';
import { reasonOf } from '../support/errors.js';
import { quote } from '../support/text.js';

const CHECK_TIMEOUT = 3_000;

/** Plain data, fit for the body of a readiness probe. */
export interface Health {
  /** `up` if the broker answers and takes messages, and every listener that should be subscribed is. */
  readonly status: 'up' | 'down';
  /** Why it is down. */
  readonly reason?: string;
  /** The product at the other end, if there is a connection. */
  readonly broker?: string;
  readonly listeners: readonly {
    readonly name: string;
    readonly destination: Destination;
    readonly state: ListenerState;
  }[];
}

type BrokerHealth = Pick<Health, 'broker' | 'reason'>;

/** One round trip, or none in an outage. Never rejects. */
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
  const listeners = containers.map(({ name, destination, state }) => ({
    name,
    destination: addressOf(destination),
    state,
  }));
  const reason = broker.reason ?? containers.map((container) => ailmentOf(container, isStarted)).find(Boolean);
  return reason === undefined
    ? { status: 'up', ...broker, listeners }
    : { status: 'down', ...broker, reason, listeners };
}

function ailmentOf({ name, state, failure, autoStart }: ListenerContainer, isStarted: boolean): string | undefined {
  const problem = `The listener ${quote(name)} is not subscribed.`;
  if (failure !== undefined) return `${problem} ${reasonOf(failure.error)}`;
  if (state === 'starting') return `${problem} It is starting.`;
  return state === 'stopped' && autoStart && !isStarted ? `${problem} The client has not been started.` : undefined;
}
