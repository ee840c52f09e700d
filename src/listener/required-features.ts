import type { Connection } from '../connection/api.js';
import { describeDestination, membersOf } from '../message/destination.js';
import { isWildcard, matchesWildcard } from '../message/name-syntax.js';
import { invalidArgument } from '../support/errors.js';
import { checkTopicKeepsCopies, requireTrait, traitsOf } from '../transport/broker-traits.js';
import { requireFeature } from '../transport/capabilities.js';
import type { ListenerSettings } from './settings.js';

/** A warning for a listener whose dead letters go to a topic, where the broker does not tell that nobody got them. */
export function deadLetterTopicWarning(connection: Connection, settings: ListenerSettings): string | undefined {
  const { deadLetter, whenExhausted } = settings;
  const { hasMandatorySends, assignsPartitions } = traitsOf(connection);
  // A partitioned log keeps a record whether or not it has a reader.
  if (whenExhausted !== 'deadLetter' || deadLetter?.kind !== 'topic' || hasMandatorySends || assignsPartitions)
    return undefined;
  const problem = `${connection.broker} drops a dead letter for the ${describeDestination(deadLetter)} if that has no subscription, and does not report it.`;
  return `${problem} Keep a durable subscription on it, or use a queue.`;
}

/** Refuses the options of a listener that cannot work on this broker. */
export function checkListenerFeatures(connection: Connection, settings: ListenerSettings): void {
  const { destination, deadLetter, resend, whenExhausted } = settings;
  if (resend && !traitsOf(connection).delaysRetries) requireFeature(connection, 'deliveryDelay');
  if (whenExhausted === 'reject') requireTrait(connection, 'canReject');
  if (whenExhausted !== 'deadLetter' || deadLetter?.kind !== 'topic') return;
  checkTopicKeepsCopies(connection);
  const { nameSyntax } = traitsOf(connection);
  if (nameSyntax === undefined) return;
  const patterns = membersOf(destination).filter((source) => isWildcard(source, nameSyntax));
  if (patterns.some(({ name }) => matchesWildcard(name, deadLetter.name, nameSyntax))) {
    const problem = `The listener on ${describeDestination(destination)} would get its own dead letters.`;
    throw invalidArgument(`${problem} Change 'deadLetter'.`);
  }
}
