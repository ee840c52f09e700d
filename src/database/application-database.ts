// Takes the database objects that an application hands over: a driver's, or an ORM's.
import { ignoreError } from '../support/debug.js';
import { invalidArgument } from '../support/errors.js';
import { is } from '../support/options.js';
import { isEmitting, isPool, queryableRule, type Queryable } from './client.js';
import type { OrmClient } from './orms/adapter.js';
import { OrmDatabase } from './orms/orm-database.js';

export const clientRule = is.rule(
  'a client with query(), or one of Prisma, Drizzle, Kysely, Knex, TypeORM or postgres.js',
  (value) => queryableRule.test(value) || OrmDatabase.of(value) !== undefined,
);

const watched = new WeakSet<Queryable>();

/**
 * pg raises an `error` event when an idle connection is lost, which ends a process that does not listen for it. The
 * next query opens another connection or reports the loss. One listener stays, because an inbox is never closed.
 */
export function surviveIdleErrors(database: Queryable | undefined): void {
  if (database === undefined || !isEmitting(database) || watched.has(database)) return;
  watched.add(database);
  database.on('error', ignoreError('keeping an idle database connection'));
}

/** A database on which jmskit runs its own statements and transactions. */
export function asDatabase(given: Queryable | OrmClient): Queryable {
  const orm = OrmDatabase.of(given);
  const database = orm ?? (given as Queryable);
  surviveIdleErrors(orm ? orm.driver : database);
  return database;
}

/** The connection of the application's transaction. What would run a statement on any connection is refused. */
export function asTransaction(given: Queryable | OrmClient): Queryable {
  const orm = OrmDatabase.of(given);
  if (orm?.isTransaction) return orm;
  const connection = orm ? orm.driver : (given as Queryable);
  if (connection !== undefined && !isPool(connection)) return connection;
  const problem = `${orm ? `This client of ${orm.adapter.name} is like a pool, and` : 'A pool'} would store the message outside your transaction.`;
  const advice = orm ? `what ${orm.adapter.transactionCall} gives your function` : 'the client that ran BEGIN';
  throw invalidArgument(`${problem} Pass ${advice}.`);
}
