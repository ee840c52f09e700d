import type { Queryable } from '../queryable.js';

/** A method of an ORM, whose own signature is no concern of jmskit's types. */
type Method = (...parameters: never[]) => unknown;

/** A client or a transaction of Prisma, Drizzle, Kysely, Knex, postgres.js or TypeORM, in that order. */
export type OrmClient =
  | { readonly $queryRawUnsafe: Method }
  | { readonly execute: Method; readonly transaction: Method }
  | { readonly executeQuery: Method }
  | { readonly raw: Method }
  | { readonly unsafe: Method }
  | { readonly query: Method };

/** How jmskit speaks to one ORM. It imports none of them, and knows each by the members of its objects. */
export interface OrmAdapter<Client> {
  readonly name: string;
  /** How the ORM's users get a transaction, for the error that asks for one. */
  readonly transactionCall: string;
  recognizes(value: object): boolean;
  isTransaction(client: Client): boolean;
  /** Runs a statement with the placeholders `$1`, `$2` and so on, and resolves with its rows. */
  query(client: Client, text: string, values: unknown[]): Promise<readonly unknown[]>;
  transaction<T>(client: Client, work: (transaction: Client) => Promise<T>): Promise<T>;
  /** The driver's client beneath an ORM that does not look after it. */
  driverOf?(client: Client): Queryable | undefined;
}

export const hasMethods = (value: object, ...names: readonly string[]): boolean =>
  names.every((name) => typeof Reflect.get(value, name) === 'function');
