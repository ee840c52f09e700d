import type { Connection } from '../connection/api.js';
import { defaultDeadLetterQueue } from '../message/dead-letter.js';
import { queue, type Destination } from '../message/destination.js';
import { baseNameOf, qualifiedNameOf } from '../message/name-syntax.js';
import { traitsOf } from '../transport/broker-traits.js';
import type { RetryPlan, RetryQueues } from '../transport/retry-queues.js';
import type { ListenerSettings } from './settings.js';

/** The part of a listener's settings that depends on what the broker reads into a name. */
export interface ListenerDestinations {
  readonly deadLetter: Destination;
  /** A topic would deliver a retry copy to every subscription, so each subscription has a retry queue of its own. */
  readonly retryQueue: Destination | undefined;
  /** Takes the place of `retryQueue`, and of copies to the source, where the transport keeps retry queues of its own. */
  readonly transportRetries: { readonly plan: RetryPlan; readonly queues: RetryQueues } | undefined;
  /** Where the listener records the runs of messages that may crash the process. */
  readonly markerQueue: Destination;
  /** Whether an unacknowledged message outlives the consumer, and is delivered to the next one. */
  readonly isDurable: boolean;
}

export function listenerDestinations(settings: ListenerSettings, connection: Connection): ListenerDestinations {
  const { destination, subscribing, resend } = settings;
  const { nameSyntax } = traitsOf(connection);
  const owner = [connection.clientId, subscribing.subscription].filter((part) => part !== undefined).map(escape);
  // The retry queue's name is a stored format.
  const retryName = [baseNameOf(destination, nameSyntax), 'RETRY', ...owner].join('.');
  const deadLetter = settings.deadLetter ?? defaultDeadLetterQueue(destination, nameSyntax);
  const transportRetries = transportRetriesOf(settings, connection);
  const hasRetryQueue = resend !== undefined && destination.kind === 'topic' && transportRetries === undefined;
  return {
    deadLetter,
    markerQueue: { kind: 'queue', name: `${baseNameOf(deadLetter, nameSyntax)}.TRIALS` },
    retryQueue: hasRetryQueue ? queue(retryName) : undefined,
    transportRetries,
    // A qualified name is that of a queue, even if its address is a topic.
    isDurable: settings.isDurable || qualifiedNameOf(destination, nameSyntax) !== undefined,
  };
}

function transportRetriesOf(
  { destination: source, subscribing: { subscription }, resend }: ListenerSettings,
  { extensions }: Connection,
): ListenerDestinations['transportRetries'] {
  if (resend === undefined || extensions?.retryQueues === undefined) return undefined;
  const { initialDelay, multiplier, maxDelay, maxAttempts } = resend;
  const plan = { source, subscription, initialDelay, multiplier, maxDelay, maxAttempts };
  return { plan, queues: extensions.retryQueues(plan) };
}

/** Escapes dots, so that two subscriptions never share a queue name, and every character that is syntax to some broker. */
const escape = (part: string) =>
  part.replaceAll(/[^A-Za-z\d_-]/gu, (found) => `~${Buffer.from(found).toString('hex')}`);
