import { READ_COMMITTED, isPool, rowsOf, type Pool, type Queryable } from '../../database/client.js';
import { ignoreError, logIgnored } from '../../support/debug.js';
import { Mutex } from '../../support/mutex.js';
import type { Tables } from './tables.js';
import { KEEPALIVE_SETTINGS } from './transaction.js';

/**
 * The lock connection is idle for as long as a job runs, so its timeouts are turned off. The settings are looked up in
 * `pg_settings`, because older versions of PostgreSQL do not have them all.
 */
const SESSION_SETTINGS = [
  ...KEEPALIVE_SETTINGS.map((setting) => `SET ${setting}`),
  `SELECT set_config(name, '0', false) FROM pg_settings
   WHERE name IN ('idle_session_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')`,
].join(';');

/**
 * A pooler in transaction mode lends a server connection only for a transaction, so the locks' transaction stays open.
 * The pooler closes that server connection when its client leaves, which frees the locks.
 */
const PIN_SERVER_CONNECTION = READ_COMMITTED;

/** A pooler announces a process id of its own at the login, and pg keeps that in `processID`. */
async function isBehindPooler(connection: Queryable): Promise<boolean> {
  const [server] = await rowsOf<{ pid: number }>(connection, 'SELECT pg_backend_pid() AS pid');
  return server?.pid !== Reflect.get(connection, 'processID');
}

/** An SQL condition that is true while the instance with the alias `i` is locked. */
export const IS_LOCKED = `i.id::oid IN (SELECT objid FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2 AND classid = i.tableoid
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`;

/**
 * The locks that this process holds in each database. PostgreSQL lets a session take its own advisory lock again, and
 * all users of an embedded database share one session, so the database alone would not exclude them.
 */
const lockKeysByDatabase = new WeakMap<Queryable, Set<string>>();

/** Advisory locks on instances, all on one connection. PostgreSQL frees them when their process dies. */
export class InstanceLocks {
  readonly #database: Queryable;
  readonly #table: string;
  readonly #lockKeys: Set<string>;
  /** The locked instances, each with the callback that is told if its lock is lost. */
  readonly #held = new Map<number, (error: unknown) => void>();
  #connection: Awaited<ReturnType<Pool['connect']>> | undefined;
  readonly #mutex = new Mutex();

  constructor(database: Queryable, { instances }: Tables) {
    this.#database = database;
    this.#table = instances;
    this.#lockKeys = lockKeysByDatabase.get(database) ?? new Set();
    lockKeysByDatabase.set(database, this.#lockKeys);
  }

  /** Resolves with a function that releases the lock and never rejects, or with undefined if the lock is taken. */
  acquire(instance: number, onLost: (error: unknown) => void): Promise<(() => Promise<void>) | undefined> {
    return this.#mutex.run(async () => {
      if (this.#lockKeys.has(this.#keyOf(instance))) return undefined;
      this.#lockKeys.add(this.#keyOf(instance));
      this.#held.set(instance, onLost);
      let isAcquired = false;
      try {
        isAcquired = await this.#call('pg_try_advisory_lock', instance);
      } finally {
        if (!isAcquired) this.#forget(instance);
      }
      return isAcquired ? () => this.#release(instance, onLost) : undefined;
    });
  }

  async releaseAll(): Promise<void> {
    await Promise.all(Array.from(this.#held, ([instance, onLost]) => this.#release(instance, onLost)));
  }

  #release(instance: number, holder: (error: unknown) => void): Promise<void> {
    return this.#mutex.run(async () => {
      if (this.#held.get(instance) !== holder) return;
      await this.#call('pg_advisory_unlock', instance).catch(ignoreError('unlocking a job instance'));
      this.#forget(instance);
    });
  }

  async #call(name: string, instance: number): Promise<boolean> {
    const select = `SELECT ${name}($1::text::regclass::oid::integer, $2::integer) AS ok`;
    const session = await this.#session();
    const [result] = await rowsOf<{ ok: boolean }>(session, select, [this.#table, instance]);
    // Within a transaction, a statement with parameters keeps its snapshot until the next, which would hold back VACUUM.
    await session.query('SELECT');
    return result?.ok ?? false;
  }

  async #session(): Promise<Queryable> {
    if (!isPool(this.#database)) return this.#database;
    if (this.#connection) return this.#connection;
    const connection = await this.#database.connect();
    this.#connection = connection;
    connection.on('error', (error) => {
      if (this.#connection !== connection) {
        logIgnored('closing the connection that held job locks', error);
        return;
      }
      for (const [instance, onLost] of this.#held) {
        this.#forget(instance);
        onLost(error);
      }
    });
    if (await isBehindPooler(connection)) await connection.query(PIN_SERVER_CONNECTION);
    await connection.query(SESSION_SETTINGS);
    return connection;
  }

  #forget(instance: number): void {
    if (this.#held.delete(instance)) this.#lockKeys.delete(this.#keyOf(instance));
    if (this.#held.size > 0) return;
    // The connection is closed instead of returned to the pool, because its session settings have been changed.
    this.#connection?.release(true);
    this.#connection = undefined;
  }

  #keyOf(instance: number): string {
    return `${this.#table} ${instance}`;
  }
}
