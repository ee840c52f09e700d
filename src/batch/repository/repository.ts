import { surviveIdleErrors } from '../../database/application-database.js';
import { isEmbedded, isPool, type Queryable, type SqlClient } from '../../database/client.js';
import { JmsError } from '../../index.js';
import { DEFAULT_TIMEOUT } from '../../support/deadline.js';
import { reasonOf } from '../../support/errors.js';
import { whenRequireFails } from '../../support/optional-peer.js';
import { is } from '../../support/options.js';
import { openEmbedded, type OpenDatabase } from './embedded.js';
import { InstanceLocks } from './locks.js';
import type { RepositoryOptions } from './options.js';
import requirePeers from './require-peers.cjs';
import { MIGRATOR, tablesIn, type Tables } from './tables.js';

export interface Repository extends OpenDatabase {
  readonly database: SqlClient;
  readonly tables: Tables;
  readonly locks: InstanceLocks;
}

/** A pool needs two connections, because one holds the instance locks while a chunk commits on another. */
export const databaseRule = is.rule(
  'a postgres:// URL, a Pool of pg with two connections or more, or PGlite',
  (value) => {
    if (typeof value === 'string') return /^postgres(?:ql)?:\/\//.test(value);
    const database = value as Queryable;
    return (
      is.objectWith('query').test(value) && (isPool(database) ? database.options?.max !== 1 : isEmbedded(database))
    );
  },
);

export async function openRepository(options: RepositoryOptions): Promise<Repository> {
  const { database, close } = await openDatabase(options);
  const tables = tablesIn(options);
  await MIGRATOR.migrate(database, tables, options).catch(async (error: unknown) => {
    await close();
    throw error;
  });
  const locks = new InstanceLocks(database, tables);
  return { database: database as SqlClient, tables, locks, close: () => locks.releaseAll().finally(close) };
}

async function openDatabase({ database, dataFolder = 'jmskit-data' }: RepositoryOptions): Promise<OpenDatabase> {
  if (database === undefined) return openEmbedded(dataFolder);
  if (typeof database !== 'string') {
    surviveIdleErrors(database);
    return { database, close: () => Promise.resolve() };
  }
  const { Pool } = requirePeers.pg(
    whenRequireFails({ name: 'pg', feature: 'A PostgreSQL server' }),
  ) as typeof import('pg');
  const pool = new Pool({
    connectionString: database,
    connectionTimeoutMillis: DEFAULT_TIMEOUT,
    keepAlive: true,
    max: 20,
  });
  surviveIdleErrors(pool);
  await pool.query('SELECT').catch(async (cause: unknown) => {
    await pool.end();
    throw new JmsError('CONNECTION_FAILED', `Could not connect to the database: ${reasonOf(cause)}.`, { cause });
  });
  return { database: pool, close: () => pool.end() };
}
