import { ConnectionFactory, type Connection, type ConnectionFactoryOptions, type ConnectionSource } from '../index.js';
import { DEFAULT_TIMEOUT, waitFor, type CallOptions } from '../support/deadline.js';
import { closedError, ignore, invalidArgument } from '../support/errors.js';
import { defined } from '../support/objects.js';
import { is, type Rules } from '../support/options.js';
import { LOGIN_RULES } from '../transport/login-rules.js';

/** Takes one of `url`, `transport` and `connectionFactory`. */
export interface BrokerOptions extends ConnectionFactoryOptions {
  /** A factory of your own, which holds the login too. */
  readonly connectionFactory?: ConnectionSource;
}

const checkedByTheFactory = is.rule('anything', () => true);

export const BROKER_RULES: Rules<BrokerOptions> = {
  url: checkedByTheFactory,
  transport: checkedByTheFactory,
  connectionFactory: is.objectWith('createConnection'),
  ...LOGIN_RULES,
};

/** A broker, and one connection to it that is opened when it is needed and again after a loss. */
export class LazyConnection {
  readonly #factory: ConnectionSource;
  readonly #anonymous: boolean;
  #cancel = new AbortController();
  #opening: Promise<Connection> | undefined;
  #connection: Connection | undefined;

  constructor(options: BrokerOptions, { anonymous }: { readonly anonymous: boolean }) {
    const { connectionFactory, ...connecting } = defined(options);
    const [misplaced] = connectionFactory ? Object.keys(connecting) : [];
    if (misplaced) throw invalidArgument(`With a 'connectionFactory', give '${misplaced}' to that factory instead.`);
    this.#factory = connectionFactory ?? new ConnectionFactory(connecting);
    this.#anonymous = anonymous;
  }

  async connection(options?: CallOptions): Promise<Connection> {
    if (this.#connection?.isOpen) return this.#connection;
    // Callers share the attempt, so the signal of one must not end it.
    const timeout = Math.max(options?.timeout ?? 0, DEFAULT_TIMEOUT);
    this.#opening ??= this.#open({ timeout, signal: this.#cancel.signal }).finally(() => (this.#opening = undefined));
    return waitFor('Connecting', options, this.#opening);
  }

  /** The next call connects anew. */
  async disconnect(options?: CallOptions): Promise<void> {
    this.#cancel.abort(closedError('connection'));
    this.#cancel = new AbortController();
    await this.#opening?.catch(ignore);
    await this.#connection?.close(options);
  }

  async #open(options: CallOptions | undefined): Promise<Connection> {
    await this.#connection?.close();
    return (this.#connection = await this.#factory.createConnection({ ...options, anonymous: this.#anonymous }));
  }
}
