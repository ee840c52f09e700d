// What the core and the transports have to agree on when a dead-letter queue refuses a message.
import { describeDestination, type Destination } from '../message/destination.js';
import { JmsError } from '../support/errors.js';

/** A listener widens a consumer's window for at most this many held messages. */
export const MAX_HELD_MESSAGES = 100;

/** No broker is expected to limit a message to less than this, so a smaller dead letter needs no size probe. */
export const SAFE_MESSAGE_SIZE = 16 * 1024;

/** The error for a dead letter that is not sent, because the broker still blocks an earlier one to the same queue. */
export function stillBlockedError(destination: Destination): JmsError {
  const problem = `The broker has not taken an earlier message to the ${describeDestination(destination)}`;
  return new JmsError('LIMIT_EXCEEDED', `${problem}, which is probably full. Make room in it.`);
}
