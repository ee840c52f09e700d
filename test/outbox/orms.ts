// Each ORM as its users set it up. Where it can convert column names to camel case, it does.
import { execFile } from 'node:child_process';
import { createRequire } from 'node:module';
import path from 'node:path';
import { promisify } from 'node:util';
import { PrismaPg } from '@prisma/adapter-pg';
import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { drizzle as drizzleOnPostgresJs } from 'drizzle-orm/postgres-js';
import knex from 'knex';
import { CamelCasePlugin, Kysely, PostgresDialect, sql as kyselySql } from 'kysely';
import pg from 'pg';
import postgres from 'postgres';
import { DataSource } from 'typeorm';

const root = path.resolve(import.meta.dirname, '../..');
let generating;

async function prismaClientClass() {
  generating ??= promisify(execFile)(
    path.join(root, 'node_modules/.bin/prisma'),
    ['generate', '--schema', 'test/outbox/schema.prisma'],
    { cwd: root, env: { ...process.env, CHECKPOINT_DISABLE: '1' } },
  );
  await generating;
  return createRequire(import.meta.url)(path.join(root, 'node_modules/.cache/jmskit-prisma')).PrismaClient;
}

const DRIZZLE = {
  close: (database) => database.$client.end(),
  transact: (database, work) => database.transaction(work),
  execute: (transaction, text) => transaction.execute(drizzleSql.raw(text)),
};

/** `nest` runs an inner transaction, if that is not `transact` again. */
export const ORMS = {
  Prisma: {
    open: async (connectionString) => new (await prismaClientClass())({ adapter: new PrismaPg({ connectionString }) }),
    close: (prisma) => prisma.$disconnect(),
    transact: (prisma, work) => prisma.$transaction(work, { timeout: 60_000, maxWait: 60_000 }),
    execute: (transaction, text) => transaction.$executeRawUnsafe(text),
  },
  Drizzle: { ...DRIZZLE, open: (url) => drizzle(url) },
  'Drizzle on postgres.js': { ...DRIZZLE, open: (url) => drizzleOnPostgresJs(url) },
  Kysely: {
    open: (connectionString) =>
      new Kysely({
        dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString }) }),
        plugins: [new CamelCasePlugin()],
      }),
    close: (database) => database.destroy(),
    transact: (database, work) => database.transaction().execute(work),
    execute: (transaction, text) => kyselySql.raw(text).execute(transaction),
    // Kysely refuses a transaction within another.
    nest: null,
  },
  Knex: {
    open: (connection) => knex({ client: 'pg', connection }),
    close: (database) => database.destroy(),
    transact: (database, work) => database.transaction(work),
    execute: (transaction, text) => transaction.raw(text.replaceAll('?', '\\?')),
  },
  TypeORM: {
    open: (url) => new DataSource({ type: 'postgres', url }).initialize(),
    close: (dataSource) => dataSource.destroy(),
    transact: (dataSource, work) => dataSource.transaction(work),
    execute: (manager, text) => manager.query(text),
  },
  'postgres.js': {
    open: (url) => postgres(url, { transform: postgres.camel }),
    close: (sql) => sql.end(),
    transact: (sql, work) => sql.begin(work),
    execute: (sql, text) => sql.unsafe(text),
    nest: (sql, work) => sql.savepoint(work),
  },
};
