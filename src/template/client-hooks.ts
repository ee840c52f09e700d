import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import { ignore } from '../support/errors.js';

/** `work` ends by itself, `request` when another party answers, and `wait` perhaps never. */
export type CallKind = 'work' | 'request' | 'wait';

/** The client that a template belongs to, which has to know of its calls in order to close. */
export interface ClientHooks {
  /** Throws if the client is closed. */
  run<T>(kind: CallKind, call: () => Promise<T>): Promise<T>;
  /** Resolves when the listeners that are starting have subscribed, so that a send does not slip past them. */
  subscribed(): Promise<unknown> | undefined;
  /** Aborts when calls that are still waiting have to end. */
  readonly closing: AbortSignal | undefined;
  deadLetter(event: DeadLetterEvent): void;
  lateReply(message: ReceivedMessage): void;
}

export const NO_HOOKS: ClientHooks = {
  run: (_kind, call) => call(),
  subscribed: ignore,
  closing: undefined,
  deadLetter: ignore,
  lateReply: ignore,
};
