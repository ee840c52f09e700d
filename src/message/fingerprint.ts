import { createHash } from 'node:crypto';
import type { ReceivedMessage } from './message.js';

/**
 * A digest by which a message is recognized when it is redelivered. Message ids may be absent or repeated, so the
 * digest covers the content too.
 */
export function fingerprintOf(
  { messageId, correlationId, timestamp, body }: ReceivedMessage,
  ...scope: readonly unknown[]
): string {
  const content = body.kind === 'text' || body.kind === 'bytes' ? body.value : String([...(body.value ?? [])]);
  return createHash('sha256')
    .update(JSON.stringify([...scope, messageId, correlationId, timestamp]))
    .update(content)
    .digest('hex');
}

/** The properties that a broker adds may differ from one delivery to the next, so they are left out. */
export const senderPropertiesOf = ({ properties }: ReceivedMessage): string[] =>
  Object.entries(properties)
    .filter(([name]) => !/^(?:_|JMS)/.test(name))
    .map(String)
    .sort();
