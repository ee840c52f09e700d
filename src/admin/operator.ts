import { LazyConnection } from '../service/lazy-connection.js';
import { JmsError, type CallOptions, type Connection } from '../index.js';
import { CALL_RULES, withDeadline, type Deadline } from '../support/deadline.js';
import { closedError, hasCode } from '../support/errors.js';
import { checkOptions } from '../support/options.js';
import { quote } from '../support/text.js';
import type { Management } from '../transport/management.js';
import type { AdminOptions, MoveOptions } from './api.js';
import { ARTEMIS, artemisManagement } from './brokers/artemis.js';
import { classicManagement } from './brokers/classic.js';
import { HORNETQ, hornetqManagement } from './brokers/hornetq.js';
import { byMessaging } from './by-messaging.js';
import { managementHttp } from './http.js';
import { ManagementChannel, type ManagementDialect } from './management-channel.js';
import type { Subscribed } from './notifications.js';
import { refusal } from './refusals.js';
import { traitsOf } from '../transport/broker-traits.js';

/** A management API that is out of reach should not hold up what can be done without it. */
const CHECK_TIMEOUT = 10_000;

type Operation = (...parameters: readonly unknown[]) => Promise<unknown>;

/** Finds the way to do each operation on the broker behind the connection. */
export class Operator {
  readonly #endpoint: LazyConnection;
  readonly #managementUrl: string | undefined;
  readonly #managementQueue: string | undefined;
  readonly #channels = new WeakMap<Connection, ManagementChannel>();
  readonly #subscribed = new Set<Subscribed>();
  #closing: Promise<void> | undefined;
  #isClosed = false;

  constructor({ managementUrl, managementQueue, ...broker }: AdminOptions) {
    this.#endpoint = new LazyConnection(broker, { anonymous: true });
    this.#managementUrl = managementUrl;
    this.#managementQueue = managementQueue;
  }

  async connection(options: CallOptions | undefined): Promise<Connection> {
    if (this.#isClosed) throw closedError('administrator');
    return this.#endpoint.connection(options);
  }

  async run<Name extends keyof Management>(
    name: Name,
    parameters: Parameters<Management[Name]>,
    options: MoveOptions,
  ): Promise<Awaited<ReturnType<Management[Name]>>> {
    const call = { timeout: options.timeout, signal: options.signal };
    const connection = await this.connection(call);
    const done = options.scan
      ? undefined
      : await withDeadline(`${name}()`, call, async (deadline) => {
          const operation = this.#native(connection, deadline)[name] as Operation | undefined;
          return operation && { result: await deadline.race(operation(...parameters)) };
        });
    if (done !== undefined) return done.result as never;
    const fallback = byMessaging(connection, options)[name] as Operation | undefined;
    if (fallback === undefined) throw refusal(connection, name);
    const isBrowsing = !options.scan && (name === 'countMessages' || name === 'listMessages');
    await this.connectionFor(parameters[0] as string, call, { isBrowsing, onlyLooks: isBrowsing });
    return (await fallback(...parameters)) as never;
  }

  /** Receiving from a misspelt queue would create it, and one that is withheld would seem empty. Not every user may ask. */
  async connectionFor(
    queue: string,
    { timeout, signal }: CallOptions = {},
    { isBrowsing = false, onlyLooks = false } = {},
  ): Promise<Connection> {
    const connection = await this.connection({ timeout, signal });
    const asking = withDeadline('Looking for the queue', { timeout: CHECK_TIMEOUT, signal }, async (deadline) => {
      const native = this.#native(connection, deadline);
      if (native.describeQueue && (native.pause ?? !native.countMessages))
        return deadline.race(native.describeQueue(queue));
      if (native.countMessages) await deadline.race(native.countMessages(queue, undefined));
      return undefined;
    });
    const info = await asking.catch((error: unknown) =>
      hasCode(error, 'NOT_FOUND', 'ABORTED') ? Promise.reject(error) : undefined,
    );
    if (isBrowsing || info === undefined) return connection;
    if (info.paused) {
      throw new JmsError(
        'ILLEGAL_STATE',
        `The queue ${quote(queue)} is paused, so its messages cannot be received. Resume it first.`,
      );
    }
    if (!onlyLooks && info.consumers > 0 && traitsOf(connection).assignsPartitions) {
      throw new JmsError('IN_USE', `The consumers of the queue ${quote(queue)} hold its partitions. Stop them first.`);
    }
    return connection;
  }

  /** Closes it along with the administrator. */
  keep(subscribed: Subscribed): Subscribed {
    this.#subscribed.add(subscribed);
    void subscribed.ended.then(() => this.#subscribed.delete(subscribed));
    return subscribed;
  }

  async close(options?: CallOptions): Promise<void> {
    checkOptions('close()', options, CALL_RULES);
    await (this.#closing ??= Promise.all(Array.from(this.#subscribed, (each) => each.close())).then(() => {
      this.#isClosed = true;
      return this.#endpoint.disconnect(options);
    }));
  }

  #native(connection: Connection, deadline: Deadline): Partial<Management> {
    const { extensions } = connection;
    const { managementApi } = traitsOf(connection);
    const http = managementHttp(connection, this.#managementUrl, deadline);
    if (extensions?.management) return extensions.management(http);
    if (managementApi === 'classic') return classicManagement(connection, http, deadline.remaining);
    if (managementApi === 'artemis') return artemisManagement(connection, this.#caller(connection, ARTEMIS, deadline));
    return managementApi === 'hornetq'
      ? hornetqManagement(connection, this.#caller(connection, HORNETQ, deadline))
      : {};
  }

  #caller(connection: Connection, dialect: ManagementDialect, deadline: Deadline) {
    const address = this.#managementQueue ?? dialect.address;
    const channel = this.#channels.get(connection) ?? new ManagementChannel(connection, { ...dialect, address });
    this.#channels.set(connection, channel);
    return channel.callerWithin(deadline);
  }
}
