import type { Connection } from '../connection/api.js';
import { describeDestination, destinationKey, membersOf, type Destination } from '../message/destination.js';
import { waitFor, type CallOptions } from '../support/deadline.js';
import { JmsError } from '../support/errors.js';
import { quote } from '../support/text.js';
import type { AccessRequest } from '../transport/port.js';
import { planSubscription } from '../consumer/option-rules.js';
import { checkCanSubscribe } from '../session/required-features.js';
import { listenerDestinations } from './listener-destinations.js';
import type { ListenerSettings } from './settings.js';

/** So many checks run at once, because a protocol may need a connection for each. */
const CONCURRENT_CHECKS = 8;

/** A use of a destination, with what the listener needs it for. */
interface Requirement extends AccessRequest {
  readonly listener: string;
  readonly purpose: string;
}

interface Refusal {
  readonly requirement: Requirement;
  readonly error: JmsError;
}

/**
 * With the provision `none`, fails with one error that lists every destination that the listeners need and cannot use.
 * Otherwise a missing dead-letter queue would show only when a message has failed.
 */
export async function checkListenerAccess(
  connection: Connection,
  listeners: readonly ListenerSettings[],
  options: CallOptions,
): Promise<void> {
  const checkAccess = connection.extensions?.checkAccess;
  if (connection.provision !== 'none' || checkAccess === undefined) return;
  const requirements = listeners.flatMap((settings) => requirementsOf(settings, connection));
  const pending = distinctBy(requirements, ({ destination, use, subscription }) => [
    destinationKey(destination),
    use,
    subscription,
  ]);
  const found: Refusal[] = [];
  const refusalOf = async (requirement: Requirement) => {
    const { listener, purpose, ...request } = requirement;
    try {
      await checkAccess(request);
      return [];
    } catch (error) {
      if (error instanceof JmsError && !error.retryable) return [{ requirement, error }];
      throw error;
    }
  };
  while (pending.length > 0) {
    const checks = Promise.all(pending.splice(0, CONCURRENT_CHECKS).map(refusalOf));
    found.push(...(await waitFor("Checking the listeners' destinations", options, checks)).flat());
  }
  // A destination with several uses is listed once for each cause.
  const refusals = distinctBy(found, ({ requirement, error }) => [
    destinationKey(requirement.destination),
    error.message,
  ]);
  const [first] = refusals;
  if (first === undefined) return;
  const count = refusals.length === 1 ? 'a destination' : `${refusals.length} destinations`;
  const lines = [
    `With the provision 'none' nothing is created, and the listeners cannot use ${count}:`,
    ...refusals.map(({ requirement, error }) => `- ${describeRequirement(requirement)}: ${error.message}`),
    "Have them created and permitted on the broker. A listener with whenExhausted: 'reject' or 'discard' needs no dead-letter queue.",
  ];
  const cause = new AggregateError(refusals.map(({ error }) => error));
  throw new JmsError(first.error.code, lines.join('\n'), { cause });
}

function requirementsOf(settings: ListenerSettings, connection: Connection): Requirement[] {
  const { name: listener, destination: source, handlers } = settings;
  const { deadLetter, retryQueue, transportRetries } = listenerDestinations(settings, connection);
  const plan = planSubscription(source, settings.subscribing);
  checkCanSubscribe(connection, plan);
  const needs = (target: Destination, use: AccessRequest['use'], purpose: string) =>
    membersOf(target).map((destination) => ({ destination, use, listener, purpose }));
  const retryQueues = transportRetries?.queues.all ?? (retryQueue ? [retryQueue] : undefined);
  const retryTargets = settings.resend ? (retryQueues ?? [source]) : [];
  return [
    ...needs(source, 'consume', 'consumes').map((each) => ({ ...each, subscription: plan.subscription })),
    ...(settings.whenExhausted === 'deadLetter' ? needs(deadLetter, 'send', 'sends its dead letters') : []),
    ...retryTargets.flatMap((target) => needs(target, 'send', 'sends its retries')),
    ...(retryQueues ?? [])
      .flatMap((target) => needs(target, 'consume', 'consumes its retries'))
      .map((each) => ({ ...each, ...(transportRetries && { retryPlan: transportRetries.plan }) })),
    ...handlers.flatMap(({ sendTo }) => (sendTo ? needs(sendTo, 'send', 'sends its replies') : [])),
  ];
}

/** Keeps the first of the items that have the same key. */
function distinctBy<T>(items: readonly T[], keyOf: (item: T) => readonly unknown[]): T[] {
  const byKey = new Map<string, T>();
  for (const item of items) {
    const key = JSON.stringify(keyOf(item));
    if (!byKey.has(key)) byKey.set(key, item);
  }
  return [...byKey.values()];
}

const describeRequirement = ({ destination, listener, purpose }: Requirement) =>
  `The ${describeDestination(destination)}, where the listener ${quote(listener)} ${purpose}`;
