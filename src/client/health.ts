import type { ConnectionSource } from '../connection/api.js';
import type { ListenerState } from '../listener/api.js';
import type { ListenerContainer } from '../listener/listener-container.js';
import { addressOf, type Destination } from '../message/destination.js';
import { withDeadline } from '../support/deadline.js';
import { reasonOf } from '../support/errors.js';
import { defined } from '../support/objects.js';
import { quote } from '../support/text.js';

const CHECK_TIMEOUT = 3_000;

/** Plain data, fit for the body of a readiness probe. */
export interface Health {
  /** `up` if the broker answers and takes messages, and every listener that should be running can make progress. */
  readonly status: 'up' | 'down';
  /** Why the status is `down`. */
  readonly reason?: string;
  /** The product at the other end, if there is a connection. */
  readonly broker?: string;
  /** One entry for each listener. The counters start when the listener is added, and survive its restarts. */
  readonly listeners: readonly {
    readonly name: string;
    readonly destination: Destination;
    readonly state: ListenerState;
    /** Why the listener can make no progress, or else why it holds messages. */
    readonly reason?: string;
    /** How many messages its handler has finished. Except in client mode, one counts when it is acknowledged. */
    readonly handled: number;
    /** How many attempts have failed, in the conversion or in the handler. */
    readonly failed: number;
    /** How many messages it has moved to the dead-letter queue. */
    readonly deadLettered: number;
    /** How many messages a handler has been given that are neither acknowledged nor held. */
    readonly inFlight: number;
    /** How many messages stay unacknowledged because the dead-letter queue has not taken them. */
    readonly held: number;
    /** The class and text of the error of its latest `listenerError`. */
    readonly lastError?: string;
    /** When `lastError` occurred, in milliseconds since the epoch. */
    readonly lastErrorTime?: number;
    /** When it last handled or acknowledged a message, in milliseconds since the epoch. */
    readonly lastProgress?: number;
  }[];
}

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
  const { name, destination, state, connection } = container;
  const { handled, failed, deadLettered, lastError, lastProgress } = container.endpoint.monitor;
  const consumers = connection?.allConsumers ?? [];
  return defined({
    name,
    destination: addressOf(destination),
    state,
    reason: problem ?? connection?.held.reason,
    handled,
    failed,
    deadLettered,
    inFlight: container.inFlight,
    held: consumers.reduce((sum, { tracker }) => sum + tracker.counts.held, 0),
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
