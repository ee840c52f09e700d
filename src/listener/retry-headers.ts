// A retry copy waits on the broker as a delayed message. The retry queue's name and the two properties are a stored format.
import { queue, type Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { withProperties } from '../message/outgoing.js';
import type { InboundMessage } from './inbound-message.js';
import type { ListenerSettings } from './settings.js';

/** Escapes dots, so that two subscriptions never share a queue name, and every character that is syntax to some broker. */
const escape = (part: string) =>
  part.replaceAll(/[^A-Za-z\d_-]/gu, (found) => `~${Buffer.from(found).toString('hex')}`);

/** A topic would deliver a retry copy to every subscription, so each subscription has a retry queue of its own. */
export function retryQueueOf(
  { destination, subscribing }: ListenerSettings,
  clientId: string | undefined,
): Destination {
  if (destination.kind === 'queue') return destination;
  const owner = [clientId, subscribing.subscription].flatMap((part) => (part === undefined ? [] : [escape(part)]));
  return queue([destination.name, 'RETRY', ...owner].join('.'));
}

export const withRetryHeaders = (message: ReceivedMessage, attempts: number): Message =>
  withProperties(message, undefined, { jmskitRetryAttempts: attempts, jmskitRetryOrigin: message.destination.name });

/** Undoes `withRetryHeaders`. The count of attempts is ignored if another program has forwarded the copy to a different queue. */
export function readRetryHeaders(
  delivered: ReceivedMessage,
  source: Destination,
): Pick<InboundMessage, 'message' | 'earlierAttempts'> {
  if (delivered.properties.jmskitRetryOrigin === undefined) return { message: delivered, earlierAttempts: 0 };
  const { jmskitRetryAttempts, jmskitRetryOrigin, ...properties } = delivered.properties;
  const { deliveryTime, ...kept } = delivered;
  const name = String(jmskitRetryOrigin);
  const isOwn = source.kind === 'topic' ? delivered.destination.kind === 'queue' : name === delivered.destination.name;
  const attempts = Number(jmskitRetryAttempts);
  const destination = isOwn ? Object.freeze({ kind: source.kind, name }) : delivered.destination;
  return {
    message: Object.freeze({ ...kept, destination, properties: Object.freeze(properties) }),
    earlierAttempts: isOwn && Number.isSafeInteger(attempts) ? Math.max(attempts, 0) : 0,
  };
}
