import type { CallOptions } from '../../support/deadline.js';
import { Deferred } from '../../support/deferred.js';
import type { JmsError } from '../../support/errors.js';
import type { Capabilities } from '../../transport/capabilities.js';
import type { Connection, Session, SessionOptions } from '../api.js';
import { ResourceState } from '../../support/resource-state.js';
import { sessionModeOf } from '../option-rules.js';
import type { SessionCache } from './session-cache.js';
import { SessionLease } from './session-lease.js';

/** A borrowed connection. Closing it returns its sessions, and leaves the connection to the broker open. */
export class ConnectionLease implements Connection {
  readonly pooled: Connection;
  readonly broker: string;
  readonly protocol: string;
  readonly extensions: Connection['extensions'];
  readonly capabilities: Capabilities;
  readonly clientId: string | undefined;
  readonly #cache: SessionCache;
  readonly #giveBack: () => void;
  readonly #lifetime = new ResourceState('connection');
  readonly #sessions = new Set<SessionLease>();
  readonly #ended = new Deferred<JmsError | undefined>();

  constructor(cache: SessionCache, giveBack: () => void) {
    this.pooled = cache.connection;
    this.broker = this.pooled.broker;
    this.protocol = this.pooled.protocol;
    this.extensions = this.pooled.extensions;
    this.capabilities = this.pooled.capabilities;
    this.clientId = this.pooled.clientId;
    this.#cache = cache;
    this.#giveBack = giveBack;
    cache.onEnded.add(this.#ended.resolve);
  }

  get isOpen(): boolean {
    return this.#lifetime.isOpen && this.pooled.isOpen;
  }

  get closed(): Promise<JmsError | undefined> {
    return this.#ended.promise;
  }

  async createSession(options?: SessionOptions): Promise<Session> {
    const mode = sessionModeOf(options);
    this.#lifetime.throwIfEnded();
    const cached = await this.#cache.take(mode, options);
    const lease = new SessionLease(cached, async (closeOptions) => {
      await this.#cache.put(cached, closeOptions);
      this.#sessions.delete(lease);
    });
    this.#sessions.add(lease);
    if (!this.#lifetime.isOpen) void lease.close();
    this.#lifetime.throwIfEnded();
    return lease;
  }

  check(): Promise<void> {
    return this.pooled.check();
  }

  close(options?: CallOptions): Promise<void> {
    return this.#lifetime.close(options, async (deadline) => {
      await Promise.all(Array.from(this.#sessions, (session) => session.close(deadline.remaining)));
      this.#cache.onEnded.delete(this.#ended.resolve);
      this.#giveBack();
      this.#ended.resolve(undefined);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
