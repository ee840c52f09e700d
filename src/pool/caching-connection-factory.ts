import { withDeadline, type CallOptions } from '../support/deadline.js';
import { debug, describeForDebug, ignoreError } from '../support/debug.js';
import { closedError, hasCode, type JmsError } from '../support/errors.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import type { Connection, ConnectionOptions, ConnectionSource } from '../connection/api.js';
import { createEmitter } from '../support/typed-emitter.js';
import type { PoolEvents } from './pool-events.js';
import { PooledConnection } from './pooled-connection.js';
import { SessionCache } from './session-cache.js';
import { ResourceState } from '../support/resource-state.js';
import { CONNECTION_RULES } from '../connection/option-rules.js';
import {
  keepConnecting,
  reconnectRule,
  reconnectSettings,
  stillOffline,
  type ReconnectFailure,
  type ReconnectOptions,
  type ReconnectSettings,
  type UrlDefaults,
} from '../connection/reconnect.js';

/** The options of a `CachingConnectionFactory`. */
export interface CachingOptions {
  /** How many connections to the broker there may be. A further one opens only while all are in use. Default 1. */
  readonly maxConnections?: number;
  /** How many idle sessions of each mode a connection keeps, with their producers. Default 10. */
  readonly sessionCacheSize?: number;
  /** Keeps idle queue consumers without prefetch too, which saves repeated receives two round trips. Default false. */
  readonly cacheConsumers?: boolean;
  /** How a lost connection is replaced. With false, only a later call connects again. */
  readonly reconnect?: ReconnectOptions | false;
}

const RULES: Rules<CachingOptions> = {
  maxConnections: is.integer(1, 1000),
  sessionCacheSize: is.integer(0),
  cacheConsumers: is.boolean,
  reconnect: reconnectRule,
};

export const connectionSourceRule = is.objectWith('createConnection');

/** The pool has one slot for each connection that it may open. */
interface Slot {
  readonly cache: Promise<SessionCache>;
  /** Ends the attempts to connect. */
  readonly cancel: AbortController;
  connection?: Connection;
  borrowers: number;
}

/**
 * Shares a bounded number of connections among any number of borrowers. Closing a borrowed connection or session
 * returns it. A lost connection is replaced, and borrowers wait for that.
 */
export class CachingConnectionFactory implements ConnectionSource {
  /** @internal */
  readonly events = createEmitter<PoolEvents>();
  /** @internal */
  readonly reconnect: ReconnectSettings | undefined;
  /** @internal */
  readonly urlDefaults: UrlDefaults | undefined;
  readonly #target: ConnectionSource & { readonly clientId?: string; readonly urlDefaults?: UrlDefaults };
  readonly #options: Required<Omit<CachingOptions, 'reconnect'>>;
  /** The first slot owns the client id. */
  readonly #slots: (Slot | undefined)[];
  readonly #state = new ResourceState('connection factory');
  /** The latest failure, from a loss until a connection opens or the attempts end. */
  #failure: JmsError | undefined;

  constructor(target: ConnectionSource, options: CachingOptions = {}) {
    checkValue('The target of a CachingConnectionFactory', target, connectionSourceRule);
    checkOptions('new CachingConnectionFactory()', options, RULES);
    const { maxConnections = 1, sessionCacheSize = 10, cacheConsumers = false } = options;
    this.#target = target;
    this.urlDefaults = this.#target.urlDefaults;
    this.reconnect = reconnectSettings(options.reconnect, this.urlDefaults?.reconnect);
    this.#options = { maxConnections, sessionCacheSize, cacheConsumers };
    this.#slots = Array.from({ length: maxConnections });
  }

  get maxConnections(): number {
    return this.#options.maxConnections;
  }

  /** @internal */
  get outage(): JmsError | undefined {
    return this.#failure && !this.isConnected ? this.#failure : undefined;
  }

  /** @internal */
  get isConnected(): boolean {
    return this.#slots.some((slot) => slot?.connection?.isOpen);
  }

  async createConnection(options: ConnectionOptions = {}): Promise<Connection> {
    checkOptions('createConnection()', options, CONNECTION_RULES);
    this.#state.throwIfEnded();
    return withDeadline('Connecting', options, async (deadline) => {
      const slot = this.#slotFor(options.anonymous === true || this.#target.clientId === undefined);
      const release = () => {
        slot.borrowers--;
      };
      slot.borrowers++;
      try {
        return new PooledConnection(await deadline.race(slot.cache), release);
      } catch (error) {
        release();
        throw this.#failure && hasCode(error, 'TIMEOUT') ? stillOffline(this.#failure) : error;
      }
    });
  }

  /** Closes every connection, borrowed or not. */
  close(options?: CallOptions): Promise<void> {
    return this.#state.close(options, (deadline) => this.#closeSlots(() => true, deadline.remaining));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal Closes the connections that nobody has borrowed. The factory stays usable. */
  closeIdle(options: CallOptions): Promise<void> {
    return this.#closeSlots((slot) => slot.borrowers === 0, options);
  }

  async #closeSlots(isToClose: (slot: Slot) => boolean, options: CallOptions): Promise<void> {
    const closing = this.#slots.map(async (slot) => {
      if (slot === undefined || !isToClose(slot)) return;
      slot.cancel.abort(closedError('connection factory'));
      await slot.cache.catch(ignoreError('closing a connection that was still opening'));
      if (isToClose(slot)) await slot.connection?.close(options);
    });
    await Promise.all(closing);
  }

  #slotFor(isAnonymous: boolean): Slot {
    const candidates = this.#slots.slice(0, isAnonymous ? undefined : 1);
    const loads = candidates.map((slot) => this.#loadOf(slot));
    const index = loads.indexOf(Math.min(...loads));
    const slot = this.#slots[index];
    return slot === undefined || isEnded(slot) ? this.#open(index, slot) : slot;
  }

  /** Ranks an idle connection first, then an empty slot, then the least busy connection. In an outage only open ones count. */
  #loadOf(slot: Slot | undefined): number {
    if (this.#failure && !slot?.connection?.isOpen) return Infinity;
    return slot === undefined || isEnded(slot) ? 0.5 : slot.borrowers;
  }

  #open(index: number, previous: Slot | undefined): Slot {
    const cancel = new AbortController();
    const connect = () => this.#target.createConnection({ anonymous: index > 0, signal: cancel.signal });
    const open = async () => {
      // The client id is free only when the previous connection has ended.
      const previousCache = await previous?.cache.catch(ignoreError('awaiting the connection that a new one replaces'));
      await previousCache?.connection.closed;
      // By default the pool retries only after it has once been connected, so a wrong address fails at once.
      const settings = this.#failure || this.reconnect?.retryFirstConnection ? this.reconnect : undefined;
      const connection = await (settings
        ? keepConnecting(connect, settings, cancel.signal, this.#onFailure, this.#failure ? undefined : 0)
        : connect());
      this.#watch(slot, connection);
      return new SessionCache(connection, this.#options);
    };
    const slot: Slot = { borrowers: 0, cancel, cache: open() };
    slot.cache.catch((error: unknown) => {
      debug?.(`The pool stopped connecting: ${describeForDebug(error)}`);
      if (this.#slots[index] !== slot) return;
      this.#slots[index] = undefined;
      this.#failure = undefined;
    });
    this.#slots[index] = slot;
    return slot;
  }

  #watch(slot: Slot, connection: Connection): void {
    slot.connection = connection;
    this.#failure = undefined;
    let isBlocked = false;
    connection.onBlocked = (reason) => {
      isBlocked = reason !== undefined;
      this.events.emit('blocked', reason);
    };
    this.events.emit('connected', connection);
    void connection.closed.then((error) => {
      if (error === undefined) return;
      const index = this.#slots.indexOf(slot);
      if (this.reconnect && this.#state.isOpen) {
        this.#failure = error;
        if (index !== -1) this.#open(index, slot);
      }
      // The block ends with its connection, and the broker tells the next connection if that is blocked too.
      if (isBlocked) connection.onBlocked?.(undefined);
      this.events.emit('disconnected', error);
    });
  }

  readonly #onFailure = (failure: ReconnectFailure): void => {
    this.#failure = failure.error;
    this.events.emit('reconnectFailed', failure);
  };
}

const isEnded = ({ connection, cancel }: Slot) => (connection ? !connection.isOpen : cancel.signal.aborted);
