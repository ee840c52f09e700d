import type { Destination } from '../message/destination.js';
import type { Middleware } from './middleware.js';

/** The key of a hook that only jmskit's own middleware has. The client calls it once, with a view of itself. */
export const OBSERVE_CLIENT = Symbol('jmskit.observeClient');

export interface ObservingMiddleware extends Middleware {
  [OBSERVE_CLIENT]?(client: ObservedClient): ClientObserver;
}

/** What an observer can read of a client at any time, without a call to the broker. */
export interface ObservedClient {
  isConnected(): boolean;
  /** The listeners that have the observing middleware. */
  listeners(): readonly {
    readonly name: string;
    readonly destination: Destination;
    readonly held: number;
    /** Absent for a listener without a circuit breaker. */
    readonly isCircuitOpen: boolean | undefined;
  }[];
}

/** A message that a listener or a receive has given up. */
export interface GivenUpMessage {
  readonly outcome: 'deadLetter' | 'reject' | 'discard';
  readonly destination: Destination;
  readonly error: unknown;
  readonly listener: string | undefined;
}

/** Unlike a listener for the client's events, an observer does not take the place of the log. */
export interface ClientObserver {
  connected(): void;
  disconnected(): void;
  reconnectFailed(): void;
  gaveUp(message: GivenUpMessage): void;
  closed(): void;
}
