import {
  closedError,
  describeEndpoint,
  type Endpoint,
  type JmsError,
  type LoginOptions,
} from '../../../src/transport/toolkit.js';
import type { Settings } from '../settings.js';
import { NodeConnection } from './node-connection.js';

const MAX_IDLE_PER_BROKER = 8;

/**
 * The sockets of one connection. A broker processes the requests of a socket one at a time. Requests that are answered
 * at once therefore share a socket, and a request that the broker may delay gets a dedicated one.
 */
export class ConnectionPool {
  /** Called when a shared socket that was open has ended. */
  onSharedConnectionEnded: (() => void) | undefined;
  readonly #settings: Settings;
  readonly #login: LoginOptions;
  readonly #all = new Set<NodeConnection>();
  readonly #shared = new Map<string, NodeConnection>();
  readonly #idle = new Map<string, NodeConnection[]>();
  #closeReason: JmsError | undefined;

  constructor(settings: Settings, login: LoginOptions) {
    this.#settings = settings;
    this.#login = login;
  }

  async shared(endpoint: Endpoint): Promise<NodeConnection> {
    const key = describeEndpoint(endpoint);
    const known = this.#shared.get(key);
    if (known?.isOpen) return known.opened;
    const connection = this.#connect(endpoint);
    this.#shared.set(key, connection);
    await connection.opened;
    void connection.ended.then(() => this.onSharedConnectionEnded?.());
    return connection;
  }

  async withDedicated<T>(endpoint: Endpoint, work: (connection: NodeConnection) => Promise<T>): Promise<T> {
    const key = describeEndpoint(endpoint);
    const connection = this.#idleFor(key).pop() ?? (await this.#connect(endpoint).opened);
    try {
      return await work(connection);
    } finally {
      const idle = this.#idleFor(key);
      if (!connection.isOpen) {
        // The fault that broke this socket may have left the idle sockets to the same broker half open.
        const reason = await connection.ended;
        if (reason.code !== 'CLOSED') for (const other of idle) other.destroy(reason);
      } else if (idle.push(connection) > MAX_IDLE_PER_BROKER) idle.shift()?.destroy(closedError('socket'));
    }
  }

  close(reason: JmsError): void {
    this.#closeReason = reason;
    for (const connection of this.#all) connection.destroy(reason);
  }

  #idleFor(key: string): NodeConnection[] {
    const idle = this.#idle.get(key)?.filter(({ isOpen }) => isOpen) ?? [];
    this.#idle.set(key, idle);
    return idle;
  }

  #connect(endpoint: Endpoint): NodeConnection {
    if (this.#closeReason) throw this.#closeReason;
    const connection = new NodeConnection(endpoint, this.#settings, this.#login);
    this.#all.add(connection);
    void connection.ended.then(() => this.#all.delete(connection));
    return connection;
  }
}
