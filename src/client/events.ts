import type { ReconnectFailure } from '../connection/reconnect.js';
import type { ExhaustedEvent, ListenerErrorEvent } from '../listener/api.js';
import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import type { JmsError } from '../support/errors.js';

/** What each event of a client carries. */
export interface JmsEvents {
  /** A connection to the broker has opened. */
  connected: { readonly broker: string };
  /** A connection was lost. */
  disconnected: { readonly error: JmsError };
  reconnectFailed: ReconnectFailure;
  /** The broker says that it takes no messages for now. */
  blocked: { readonly reason: string };
  unblocked: Readonly<Record<string, never>>;
  /** A step of a listener has failed. */
  listenerError: ListenerErrorEvent;
  deadLetter: DeadLetterEvent;
  /** A listener with `whenExhausted: 'reject'` has left a message to the broker's dead-lettering. */
  rejected: ExhaustedEvent;
  /** A listener with `whenExhausted: 'discard'` has acknowledged a message that it could not handle. */
  discarded: ExhaustedEvent;
  /** A listener's circuit breaker has opened, so the listener takes no work. `error` is the failure that opened it. */
  circuitOpened: { readonly listener: string; readonly error: unknown };
  /** A probe has succeeded, or the listener was started again, and it takes work again. */
  circuitClosed: { readonly listener: string };
  /** A reply came that no request waits for. It is acknowledged and goes no further. */
  lateReply: { readonly message: ReceivedMessage };
}
