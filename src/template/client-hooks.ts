import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import { noop } from '../support/errors.js';

/** A `work` call ends by itself, a `request` when another party replies, and a `wait` for a message perhaps never. */
export type CallKind = 'work' | 'request' | 'wait';

/** How a template tells its client about its calls, so that the client can wait for them when it closes. */
export interface ClientHooks {
  /** Throws if the client is closed. */
  run<T>(kind: CallKind, call: () => Promise<T>): Promise<T>;
  /** Resolves when the listeners that are starting have subscribed, so that they do not miss a send to their topic. */
  subscribed(): Promise<unknown> | undefined;
  /** Aborts when calls that are still waiting have to end. */
  readonly closing: AbortSignal | undefined;
  deadLetter(event: DeadLetterEvent): void;
  lateReply(message: ReceivedMessage): void;
}

export const NO_HOOKS: ClientHooks = {
  run: (_kind, call) => call(),
  subscribed: noop,
  closing: undefined,
  deadLetter: noop,
  lateReply: noop,
};
