// A retry that waits on the broker. The queue's name and the two properties are a stored format.
import { queue, type Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { withProperties } from '../message/outgoing.js';
import type { InboundMessage } from './inbound-message.js';
import type { ListenerSettings } from './settings.js';

/** Without dots, so that two subscriptions never share a name, and without any broker's syntax. */
const escape = (part: string) =>
  part.replaceAll(/[^A-Za-z\d_-]/gu, (found) => `~${Buffer.from(found).toString('hex')}`);

/** A topic would hand a retry to every subscription, so each has a queue for its own. */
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

/** Undoes `toResent`. The count is not this listener's if another program has passed the message on. */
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
