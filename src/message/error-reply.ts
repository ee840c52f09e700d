import { RemoteError, isError, readSafely, reasonOf } from '../support/errors.js';
import { truncate } from '../support/text.js';
import { textMessage } from './create-message.js';
import type { Message } from './message.js';

/**
 * Creates the reply for a failed request: a text message with the error's text. The property `jmskitError` identifies
 * it as an error reply and holds the error's name. Other programs rely on both.
 */
export function toErrorReply(error: unknown): Message {
  const given: unknown = readSafely(() => (isError(error) ? error.name : undefined), undefined);
  const name = typeof given === 'string' ? given : 'Error';
  return textMessage(truncate(reasonOf(error), 1_000), { properties: { jmskitError: truncate(name, 100) } });
}

export function throwIfErrorReply({ properties: { jmskitError }, body }: Message): void {
  if (typeof jmskitError === 'string') throw new RemoteError(jmskitError, body.kind === 'text' ? body.value : '');
}
