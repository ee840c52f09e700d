import type { CircuitState, ListenerState } from '../listener/api.js';
import type { Destination } from '../message/destination.js';

/** Plain data, fit for the body of a readiness probe. */
export interface Health {
  /** `up` if the broker answers and takes messages, and every listener that should be running can make progress. */
  readonly status: 'up' | 'down';
  /** Why the status is `down`. */
  readonly reason?: string;
  /** The product at the other end, if there is a connection. */
  readonly broker?: string;
  /** One entry for each listener. The counters start when the listener is added, and survive its restarts. */
  readonly listeners: readonly {
    readonly name: string;
    readonly destination: Destination;
    readonly state: ListenerState;
    /** The state of its circuit breaker, if it has one. */
    readonly circuit?: CircuitState;
    /** Why the listener can make no progress, or else why it holds messages. */
    readonly reason?: string;
    /** How many messages its handler has finished. Except in client mode, one counts when it is acknowledged. */
    readonly handled: number;
    /** How many attempts have failed, in the conversion or in the handler. */
    readonly failed: number;
    /** How many messages it has moved to the dead-letter queue, or rejected. */
    readonly deadLettered: number;
    /** How many messages it has discarded. Only a listener with `whenExhausted: 'discard'` has this counter. */
    readonly discarded?: number;
    /** How many messages a handler has been given that are neither acknowledged nor held. */
    readonly inFlight: number;
    /** How many messages stay unacknowledged because the dead-letter queue has not taken them. */
    readonly held: number;
    /** The class and text of the error of its latest `listenerError`. */
    readonly lastError?: string;
    /** When `lastError` occurred, in milliseconds since the epoch. */
    readonly lastErrorTime?: number;
    /** When it last handled or acknowledged a message, in milliseconds since the epoch. */
    readonly lastProgress?: number;
  }[];
}
