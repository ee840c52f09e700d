/// <reference lib="esnext.disposable" preserve="true" />
import type { BrokerOptions } from '../../service/lazy-connection.js';
import type { CallOptions, Destination, Logger, Message } from '../../index.js';
import type { Queryable } from '../../database/client.js';
import type { OrmClient } from '../../database/orms/adapter.js';
import type { TableOptions } from '../../database/schema-migrator.js';
import type { Emitter } from '../../support/emitter.js';

/** The options of `createRelay()`: a broker, as for `createJms()`, and a database. */
export interface RelayOptions extends BrokerOptions, TableOptions {
  /** A pool, PGlite, or one connection. */
  readonly database: Queryable | OrmClient;
  /** `size` is the most messages that are published together. Default 500. */
  readonly batch?: { readonly size?: number };
  /** Milliseconds between polls of the outbox when no notification arrives. Default 1,000. */
  readonly pollInterval?: number;
  /** Milliseconds until other relays take over the messages of one that has died. Default 10,000. */
  readonly lease?: number;
  /**
   * How a message that the broker refuses is retried. Default: 5 attempts, with waits from 1,000 ms that double up to
   * 60,000.
   */
  readonly retry?: {
    readonly maxAttempts?: number;
    readonly initialDelay?: number;
    readonly multiplier?: number;
    readonly maxDelay?: number;
  };
  /** Gets a line for each failure. Default: the console, for the events that nobody listens for. */
  readonly logger?: Logger;
}

/** A message that the broker has refused on every attempt. It stays in the database. */
export interface ParkedMessage {
  /** The id of the message's row. */
  readonly id: string;
  readonly destination: Destination;
  /** Undefined if the row has been damaged. */
  readonly message: Message | undefined;
  readonly attempts: number;
  readonly reason: string;
}

/** What each event of a relay carries. */
export interface RelayEvents {
  /** The broker has confirmed `count` messages, and they have been removed from the outbox. */
  published: { readonly count: number };
  /** The broker has refused a message. It is tried again, and the rest of its group waits. */
  refused: ParkedMessage & { readonly error: unknown };
  /**
   * The broker has refused a message on its last attempt. The message is parked, and its group continues without it.
   */
  parked: ParkedMessage & { readonly error: unknown };
  /** The database or the broker has failed, and the relay retries. `attempt` counts consecutive failures from 1. */
  interrupted: { readonly side: 'database' | 'broker'; readonly error: unknown; readonly attempt: number };
}

/** Publishes what an outbox has stored, at least once, and each group in order. */
export interface Relay extends Emitter<RelayEvents>, AsyncDisposable {
  readonly isRunning: boolean;
  /**
   * Resolves when the database and the broker have answered, and fails if one does not. Once started, the relay
   * survives any outage.
   */
  start(options?: CallOptions): Promise<void>;
  /**
   * Waits until the timeout for the messages that are being published, and disconnects from the broker. The relay can
   * be started again.
   */
  stop(options?: CallOptions): Promise<void>;
  /** Lists parked messages, the oldest first. The default `limit` is 100. */
  listParked(options?: CallOptions & { readonly limit?: number }): Promise<ParkedMessage[]>;
  /** Puts parked messages back in the outbox, by default all of them. Resolves with their number. */
  retryParked(options?: CallOptions & { readonly ids?: readonly string[] }): Promise<number>;
}
