/// <reference lib="esnext.disposable" preserve="true" />
import type { BrokerOptions } from '../../service/lazy-connection.js';
import type { CallOptions, Destination, Logger, Message } from '../../index.js';
import type { Queryable } from '../../database/client.js';
import type { TableOptions } from '../../database/format.js';
import type { Emitter } from '../../support/emitter.js';

/** The options of `createRelay()`: a broker, as for `createJms()`, and a database. */
export interface RelayOptions extends BrokerOptions, TableOptions {
  /** A pool, PGlite, or one connection. */
  readonly database: Queryable;
  /** `size` is the most messages that are published together. Default 500. */
  readonly batch?: { readonly size?: number };
  /** Milliseconds between looks at the outbox when no notification comes. Default 1,000. */
  readonly pollInterval?: number;
  /** Milliseconds until other relays take over the messages of one that has died. Default 10,000. */
  readonly lease?: number;
  /** For a message that the broker refuses. Default: 5 attempts, with waits from 1,000 ms that double up to 60,000. */
  readonly retry?: {
    readonly maxAttempts?: number;
    readonly initialDelay?: number;
    readonly multiplier?: number;
    readonly maxDelay?: number;
  };
  /** Gets a line for each failure. Default: the console, for the events that nobody listens for. */
  readonly logger?: Logger;
}

/** A message that the broker has refused for good. It stays in the database. */
export interface ParkedMessage {
  /** Of its row. */
  readonly id: string;
  readonly destination: Destination;
  /** Undefined if the row has been damaged. */
  readonly message: Message | undefined;
  readonly attempts: number;
  readonly reason: string;
}

/** What each event of a relay carries. */
export interface RelayEvents {
  /** The broker has confirmed so many messages, and they have left the outbox. */
  published: { readonly count: number };
  /** The broker has refused a message. It is tried again, and the rest of its group waits. */
  refused: ParkedMessage & { readonly error: unknown };
  /** That was its last attempt, and its group goes on without it. */
  parked: ParkedMessage & { readonly error: unknown };
  /** One side has failed, and the relay tries again. `attempt` counts from 1 since it last worked. */
  interrupted: { readonly side: 'database' | 'broker'; readonly error: unknown; readonly attempt: number };
}

/** Publishes what an outbox has stored, at least once, and each group in order. */
export interface Relay extends Emitter<RelayEvents>, AsyncDisposable {
  readonly isRunning: boolean;
  /** Resolves when the database and the broker have answered, and fails if one does not. From then on it outlasts any outage. */
  start(options?: CallOptions): Promise<void>;
  /** Lets the messages in hand finish until the timeout, and disconnects from the broker. It can be started again. */
  stop(options?: CallOptions): Promise<void>;
  /** The oldest first. Default: up to 100. */
  listParked(options?: CallOptions & { readonly limit?: number }): Promise<ParkedMessage[]>;
  /** Puts parked messages back in the outbox, by default all of them. Resolves with their number. */
  retryParked(options?: CallOptions & { readonly ids?: readonly string[] }): Promise<number>;
}
