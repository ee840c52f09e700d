// Queries and transactions on the kinds of client that users have: a pool of `pg`, PGlite, an ORM, and a single
// connection with a `query` method.
import { logIgnored } from '../support/debug.js';
import { noop } from '../support/errors.js';
import { Mutex } from '../support/mutex.js';
import { isObject } from '../support/objects.js';
import { is } from '../support/options.js';
import { OrmDatabase } from './orms/orm-database.js';
import type { Queryable } from './queryable.js';

export type { Queryable };

/** The type of the client that a handler queries with, unless the application names its own client type. */
export interface SqlClient {
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- The caller says what its query returns.
  query<Row = Record<string, unknown>>(text: string, values?: unknown[]): Promise<{ rows: Row[] }>;
}

/** A connection of `pg`, which raises `error` and `notification` events. */
export interface EmittingClient extends Queryable {
  on(event: string, listener: (value: never) => void): unknown;
  off(event: string, listener: (value: never) => void): unknown;
}

export interface Pool extends Queryable {
  readonly options?: { readonly max?: number };
  connect(): Promise<EmittingClient & { release(isBroken?: boolean): void }>;
}

/** The methods of PGlite that jmskit uses. */
interface EmbeddedClient extends Queryable {
  transaction<T>(work: (client: Queryable) => Promise<T>): Promise<T>;
  listen(channel: string, callback: () => void): Promise<() => Promise<void>>;
}

interface DatabaseError {
  readonly code?: unknown;
  readonly cause?: { readonly code?: unknown };
  readonly meta?: {
    readonly code?: unknown;
    readonly driverAdapterError?: { readonly cause?: { readonly originalCode?: unknown } };
  };
}

export const queryableRule = is.objectWith('query');

export const isPool = (database: Queryable): database is Pool => 'totalCount' in database && 'connect' in database;
export const isEmitting = (database: Queryable): database is EmittingClient =>
  is.objectWith('on', 'off').test(database);
export const isEmbedded = (database: Queryable): database is EmbeddedClient =>
  is.objectWith('transaction', 'listen').test(database);

export const rowsOf = async <Row>(client: Queryable, text: string, values: unknown[] = []): Promise<Row[]> => {
  const result = await client.query(text, values);
  // An application's own wrapper around an ORM may give the rows alone.
  return (Array.isArray(result) ? result : result.rows) as Row[];
};

export const identifier = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** PostgreSQL silently truncates a longer identifier. */
export const identifierRule = is.rule(
  'a name of up to 63 bytes',
  (value) => is.name.test(value) && Buffer.byteLength(value as string) <= 63,
);

export const IN_FAILED_TRANSACTION = '25P02';

/** Drizzle has the driver's error as the cause of its own, and Prisma has the code among its details. */
export function sqlStateOf(error: unknown): unknown {
  if (!isObject(error)) return undefined;
  const { code, cause, meta } = error as DatabaseError;
  return meta?.driverAdapterError?.cause?.originalCode ?? meta?.code ?? code ?? cause?.code;
}

/** A single connection can run only one transaction at a time, so its transactions queue on a mutex. */
const transactionMutexes = new WeakMap<Queryable, Mutex>();

/**
 * At a stricter isolation level, a statement that has waited for a lock would not see the changes of the lock's holder.
 */
export const READ_COMMITTED = 'BEGIN ISOLATION LEVEL READ COMMITTED';

/** Runs `work` in a transaction, which commits if `work` resolves and rolls back if it rejects. */
export async function inTransaction<T>(
  database: Queryable,
  work: (client: Queryable) => Promise<T>,
  begin = 'BEGIN',
): Promise<T> {
  async function transact(client: Queryable, discard: () => void): Promise<T> {
    try {
      await client.query(begin);
      const result = await work(client);
      await client.query('COMMIT');
      return result;
    } catch (error) {
      await client.query('ROLLBACK').catch((rollbackError: unknown) => {
        logIgnored('rolling back a database transaction', rollbackError);
        discard();
      });
      throw error;
    }
  }
  if (isEmbedded(database)) return database.transaction(work);
  if (database instanceof OrmDatabase)
    return database.transaction(async (client) => {
      if (begin === READ_COMMITTED) await client.query('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
      return work(client);
    });
  if (isPool(database)) return withConnection(database, transact);
  const mutex = transactionMutexes.get(database) ?? new Mutex();
  transactionMutexes.set(database, mutex);
  return mutex.run(() => transact(database, noop));
}

/**
 * Borrows a connection for `work`. After `discard()` or an error event, it is closed instead of returned to the pool.
 */
export async function withConnection<T>(
  pool: Pool,
  work: (client: EmittingClient, discard: () => void) => Promise<T>,
): Promise<T> {
  const client = await pool.connect();
  let isDiscarded = false;
  const discard = () => {
    isDiscarded = true;
  };
  const onError = (error: unknown) => {
    logIgnored('holding a database connection', error);
    discard();
  };
  // Without an error listener, a connection that is lost between two queries would crash the process.
  client.on('error', onError);
  try {
    return await work(client, discard);
  } finally {
    client.release(isDiscarded);
    if (!(isDiscarded as boolean)) client.off('error', onError);
  }
}
