import { createHash } from 'node:crypto';
import {
  JmsError,
  NonRetryableError,
  type ListenerContext,
  type MessageHandler,
  type ReceivedMessage,
} from '../index.js';
import { describeDestination } from '../message/destination.js';
import { abortError } from '../support/abort.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { describeValue } from '../support/text.js';
import { asDatabase, clientRule } from '../database/application-database.js';
import {
  IN_FAILED_TRANSACTION,
  inTransaction,
  rowsOf,
  sqlStateOf,
  type Queryable,
  type SqlClient,
} from '../database/client.js';
import { lendTransaction } from '../database/lent-transaction.js';
import type { OrmClient } from '../database/orms/adapter.js';
import { OrmDatabase } from '../database/orms/orm-database.js';
import { TABLE_RULES, type TableOptions } from '../database/schema-migrator.js';
import { MIGRATOR, tablesIn } from './tables.js';

/** The options of `createInbox()`. */
export interface InboxOptions extends TableOptions {
  /** A pool, PGlite, an ORM's client, or one connection that nothing else uses. */
  readonly database: Queryable | OrmClient;
  /** Milliseconds for which an id is remembered, or Infinity. Default: 30 days. */
  readonly retention?: number;
}

/** What a handler of an inbox gets beside the payload. */
export interface InboxContext<Client = SqlClient> extends ListenerContext {
  /** The transaction that records the message. With an ORM, it is that ORM's transaction. */
  readonly db: Client;
}

type Key = string | number | bigint;

/** Applies each message's changes to the database exactly once, however often the message is delivered. */
export interface Inbox<Client = SqlClient> {
  /**
   * Wraps a listener's handler in `once`. If `key` is given, it identifies a message in place of the message id. For a
   * message that has already been handled, the handler does not run and no reply is sent.
   */
  handler<Payload = unknown>(
    name: string,
    handle: (payload: Payload, context: InboxContext<Client>) => unknown,
    options?: { readonly key?: (payload: Payload, message: ReceivedMessage) => Key },
  ): MessageHandler<Payload>;
  /**
   * Runs `work` in a transaction that also records the message's id, or `key`, under `name`. If the id is already
   * recorded, `work` does not run and the call resolves with undefined. Nothing is committed once `signal` has aborted.
   */
  once<T>(
    name: string,
    context: { readonly message: ReceivedMessage; readonly signal?: AbortSignal; readonly key?: Key },
    work: (db: Client) => T | Promise<T>,
  ): Promise<T | undefined>;
}

const DAY = 86_400_000;
const PRUNING = { interval: 60_000, rows: 1_000 };

const RULES: Rules<InboxOptions> = {
  ...TABLE_RULES,
  database: clientRule,
  retention: is.rule('a number of milliseconds from 1, or Infinity', is.count.test),
};

const nameRule = is.rule(
  'a name of up to 200 characters',
  (value) => is.name.test(value) && (value as string).length <= 200,
);

/**
 * Returns the key as the inbox table stores it, which is a stored format. A key is hashed where necessary, because a
 * text column cannot hold a NUL character and an index cannot hold a long entry.
 */
function storedKey(key: unknown, { destination }: ReceivedMessage, hasCustomKey: boolean): string {
  if (!hasCustomKey && !key) {
    const problem = `A message from ${describeDestination(destination)} has no id, so it cannot be told from its duplicate.`;
    throw new NonRetryableError(`${problem} Have its sender set one, or give the inbox a 'key'.`);
  }
  if (!(typeof key === 'string' ? key !== '' : typeof key === 'bigint' || Number.isFinite(key))) {
    throw new NonRetryableError(`The 'key' of a message must be a string or a number, but is ${describeValue(key)}.`);
  }
  const text = String(key);
  const isPlain = nameRule.test(text) && !text.startsWith('sha256:');
  return isPlain ? text : `sha256:${createHash('sha256').update(text, 'utf16le').digest('hex')}`;
}

/**
 * Creates an inbox. `Client` is the type of a connection of your database, such as `PoolClient`, or of
 * your ORM's transaction. It needs no closing.
 */
export function createInbox<Client = SqlClient>(options: InboxOptions): Inbox<Client> {
  checkOptions('createInbox()', options, RULES);
  checkValue("The option 'database' of createInbox()", (options as InboxOptions | undefined)?.database, clientRule);
  const { retention = 30 * DAY } = options;
  const database = asDatabase(options.database);
  const tables = tablesIn(options);
  const nextPruneAt = new Map<string, number>();
  let isVersionChecked = false;

  /**
   * Deletes expired keys. Pruning runs in small batches within the handlers' transactions, so there is no timer to
   * stop.
   */
  async function prune(client: Queryable, name: string): Promise<void> {
    if (retention > Date.now() || performance.now() < (nextPruneAt.get(name) ?? 0)) return;
    nextPruneAt.set(name, performance.now() + Math.min(retention, PRUNING.interval));
    const pruned = await rowsOf(
      client,
      `DELETE FROM ${tables.inbox} WHERE handler = $1 AND key = ANY (ARRAY(
         SELECT key FROM ${tables.inbox} WHERE handler = $1 AND handled_at < now() - $2::float8 * interval '1 millisecond'
         ORDER BY handled_at LIMIT ${PRUNING.rows} FOR UPDATE SKIP LOCKED)) RETURNING 1`,
      [name, retention],
    );
    if (pruned.length === PRUNING.rows) nextPruneAt.delete(name);
  }

  /**
   * Throws if the transaction can no longer commit. After a failed statement PostgreSQL answers COMMIT with a silent
   * rollback, and the message would then be acknowledged without its effect.
   */
  async function requireCommittable(client: Queryable, record: unknown[]): Promise<void> {
    const found = await rowsOf(client, `SELECT FROM ${tables.inbox} WHERE handler = $1 AND key = $2`, record).catch(
      (error: unknown) => (sqlStateOf(error) === IN_FAILED_TRANSACTION ? [] : Promise.reject(error)),
    );
    if (found.length > 0) return;
    const problem = 'The handler returned, but one of its statements had failed.';
    throw new JmsError('TRANSACTION_ROLLED_BACK', `${problem} Let the error through, or use a savepoint.`);
  }

  async function lend<T>(client: Queryable, record: unknown[], work: (db: object) => T | Promise<T>): Promise<T> {
    if (client instanceof OrmDatabase) return client.lend(work);
    const result = await lendTransaction(client, work);
    await requireCommittable(client, record);
    return result;
  }

  const once: Inbox<Client>['once'] = async (name, context, work) => {
    checkValue('The name of a handler', name, nameRule);
    checkValue("The 'message' of the context", (context as Partial<typeof context> | undefined)?.message, is.record);
    checkValue('The work of once()', work, is.function);
    const { message, signal } = context;
    const hasCustomKey = 'key' in context;
    const record = [name, storedKey(hasCustomKey ? context.key : message.messageId, message, hasCustomKey)];
    return inTransaction(database, async (client) => {
      if (!isVersionChecked) await MIGRATOR.requireCurrentVersion(client, tables);
      isVersionChecked = true;
      // If another transaction is handling a duplicate, this insert waits until that transaction ends.
      const insert = `INSERT INTO ${tables.inbox} (handler, key) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING 1`;
      if ((await rowsOf(client, insert, record)).length === 0) return undefined;
      const result = await lend(client, record, (db) => work(db as Client));
      await prune(client, name);
      // An aborted handler may have returned with its work half done, so its transaction must not commit.
      if (signal?.aborted) throw abortError('Handling the message', signal);
      return result;
    });
  };

  return {
    once,
    handler(name, handle, handlerOptions = {}) {
      checkValue('The name of a handler', name, nameRule);
      checkValue('A handler', handle, is.function);
      checkOptions('handler()', handlerOptions, { key: is.function });
      const { key } = handlerOptions;
      return (payload, context) => {
        const { message, signal, attempt } = context;
        const onceContext = { message, signal, ...(key && { key: key(payload, message) }) };
        return once(name, onceContext, (db) =>
          handle(payload, { message, signal, attempt, acknowledge: refuseAcknowledging, db }),
        );
      };
    },
  };
}

async function refuseAcknowledging(): Promise<void> {
  throw new JmsError(
    'ILLEGAL_STATE',
    "Acknowledging before the commit could lose the message. Leave 'acknowledge' at 'auto'.",
  );
}
