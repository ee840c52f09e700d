import { isObject } from '../../support/objects.js';
import type { Queryable } from '../queryable.js';
import { hasMethods, type OrmAdapter } from './adapter.js';

type Rows = readonly unknown[];
type Transact<Client> = <T>(work: (transaction: Client) => Promise<T>) => Promise<T>;

interface Prisma {
  $queryRawUnsafe(text: string, ...values: unknown[]): Promise<Rows>;
  $transaction: Transact<Prisma>;
}

const prisma: OrmAdapter<Prisma> = {
  name: 'Prisma',
  transactionCall: '$transaction()',
  recognizes: (value) => hasMethods(value, '$queryRawUnsafe'),
  isTransaction: (client) => !hasMethods(client, '$connect'),
  query: (client, text, values) => client.$queryRawUnsafe(text, ...values),
  transaction: (client, work) => client.$transaction(work),
};

interface Drizzle {
  readonly $client?: unknown;
  execute(query: object): Promise<Rows | { readonly rows: Rows }>;
  transaction: Transact<Drizzle>;
}

const drizzle: OrmAdapter<Drizzle> = {
  name: 'Drizzle',
  transactionCall: 'transaction()',
  recognizes: (value) => hasMethods(value, 'execute', 'transaction', 'select', '$with'),
  isTransaction: (client) => hasMethods(client, 'rollback'),
  async query(client, sql, params) {
    // This is as much of Drizzle's class SQL as execute() uses.
    const result = await client.execute({ getSQL: () => ({ toQuery: () => ({ sql, params }) }) });
    return 'rows' in result ? result.rows : result;
  },
  transaction: (client, work) => client.transaction(work),
  driverOf: ({ $client }) =>
    isObject($client) && hasMethods($client, 'query') ? ($client as unknown as Queryable) : undefined,
};

interface Kysely {
  readonly isTransaction: boolean;
  withoutPlugins(): Kysely;
  executeQuery(query: object): Promise<{ readonly rows: Rows }>;
  transaction(): { execute: Transact<Kysely> };
}

const kysely: OrmAdapter<Kysely> = {
  name: 'Kysely',
  transactionCall: 'transaction().execute()',
  recognizes: (value) => hasMethods(value, 'executeQuery', 'withoutPlugins'),
  isTransaction: (client) => client.isTransaction,
  async query(client, sql, parameters) {
    const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
    // A plugin may rename the columns of a result.
    return (await client.withoutPlugins().executeQuery({ sql, parameters, query, queryId: { queryId: 'jmskit' } }))
      .rows;
  },
  transaction: (client, work) => client.transaction().execute(work),
};

interface Knex {
  readonly isTransaction?: boolean;
  raw(text: string): { options(options: object): Promise<{ readonly rows: Rows }> };
  transaction: Transact<Knex>;
}

const knex: OrmAdapter<Knex> = {
  name: 'Knex',
  transactionCall: 'transaction()',
  recognizes: (value) => hasMethods(value, 'raw', 'transaction', 'queryBuilder'),
  isTransaction: (client) => client.isTransaction === true,
  // Knex hands these options to pg as they are. Its own placeholder is `?`, which it would also find in a quoted name.
  query: async (client, text, values) => withSnakeCase((await client.raw(text).options({ text, values })).rows),
  transaction: (client, work) => client.transaction(work),
};

interface PostgresJs {
  unsafe(text: string, values: unknown[]): Promise<Rows>;
  begin: Transact<PostgresJs>;
}

const postgresJs: OrmAdapter<PostgresJs> = {
  name: 'postgres.js',
  transactionCall: 'begin()',
  recognizes: (value) => typeof value === 'function' && hasMethods(value, 'unsafe'),
  // The user of a reserved connection runs BEGIN.
  isTransaction: (client) => hasMethods(client, 'savepoint') || hasMethods(client, 'release'),
  query: async (client, text, values) => withSnakeCase(await client.unsafe(text, values)),
  transaction: (client, work) => client.begin(work),
};

interface QueryRunner {
  readonly isTransactionActive: boolean;
  query(text: string, values: unknown[], isStructured: true): Promise<{ readonly records?: Rows }>;
  release(): Promise<void>;
}

/** A `DataSource`, a `QueryRunner` and a `Repository` have an `EntityManager`, which is its own. */
interface TypeOrm {
  readonly manager?: TypeOrm;
  readonly queryRunner?: QueryRunner;
  readonly dataSource?: { createQueryRunner(): QueryRunner };
  /** The name of `dataSource` before TypeORM 1. */
  readonly connection: { createQueryRunner(): QueryRunner };
  transaction: Transact<TypeOrm>;
}

const managerOf = (client: TypeOrm) => client.manager ?? client;

const typeOrm: OrmAdapter<TypeOrm> = {
  name: 'TypeORM',
  transactionCall: 'transaction()',
  recognizes: (value) => hasMethods(managerOf(value as TypeOrm), 'query', 'transaction', 'getRepository'),
  isTransaction: (client) => managerOf(client).queryRunner?.isTransactionActive === true,
  async query(client, text, values) {
    const manager = managerOf(client);
    const runner = manager.queryRunner ?? (manager.dataSource ?? manager.connection).createQueryRunner();
    try {
      return (await runner.query(text, values, true)).records ?? [];
    } finally {
      if (runner !== manager.queryRunner) await runner.release();
    }
  },
  transaction: (client, work) => managerOf(client).transaction(work),
};

/** Undoes an application's conversion of column names to camel case. jmskit's own are in snake case. */
const withSnakeCase = (rows: Rows): Rows =>
  rows.map((row) =>
    Object.fromEntries(
      Object.entries(row as object).map(([name, value]) => [name.replace(/[A-Z]/g, '_$&').toLowerCase(), value]),
    ),
  );

export const ORM_ADAPTERS: readonly OrmAdapter<object>[] = [prisma, drizzle, kysely, knex, postgresJs, typeOrm];
