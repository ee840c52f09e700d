import type { CallOptions } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { SendError, hasCode } from '../support/errors.js';
import { toDeadLetter, toPackedDeadLetter, type Failure } from './dead-letter.js';
import type { Message, ReceivedMessage } from './message.js';

const isUnsendable = (error: unknown) => hasCode(error, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE');

const isRefused = (error: unknown) =>
  error instanceof SendError && error.outcome === 'failed' && error.code === 'BROKER_REFUSED';

/**
 * Sends the fullest dead letter that gets through. The stack is left out if it may be what exceeds a size limit.
 * A broker may also deliver a message that its protocol does not let a client send, and that one is wrapped as JSON.
 */
export async function sendDeadLetter(
  producer: { send(message: Message, options?: CallOptions): Promise<unknown> },
  message: ReceivedMessage,
  failure: Failure,
  options?: CallOptions,
): Promise<void> {
  try {
    await producer.send(toDeadLetter(message, failure), options);
    return;
  } catch (error) {
    if (!isUnsendable(error) && !isRefused(error)) throw error;
    logIgnored('sending a dead letter with its stack', error);
  }
  try {
    await producer.send(toDeadLetter(message, failure, { withStack: false }), options);
  } catch (error) {
    if (!isUnsendable(error)) throw error;
    logIgnored('sending a dead letter, which is then wrapped as JSON', error);
    await producer.send(toPackedDeadLetter(message, failure), options);
  }
}
