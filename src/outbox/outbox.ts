import { createHash } from 'node:crypto';
import {
  JmsTemplate,
  type ConnectionSource,
  type Destination,
  type JmsTemplateOptions,
  type Message,
  type Middleware,
  type SendDefaults,
  type SendOptions,
  type SendResult,
} from '../index.js';
import { asCopyOf } from '../message/control-properties.js';
import { destinationKey } from '../message/destination.js';
import { toJsonForm } from '../message/json-form.js';
import { completeMessage } from '../message/outgoing.js';
import { withReplyRoute } from '../message/reply-route.js';
import { invalidArgument } from '../support/errors.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { asTransaction, clientRule } from '../database/application-database.js';
import { rowsOf, type Queryable } from '../database/client.js';
import type { OrmClient } from '../database/orms/adapter.js';
import { TABLE_RULES, type TableOptions } from '../database/schema-migrator.js';
import { NOTIFY, MIGRATOR, SHARD_COUNT, tablesIn } from './tables.js';

/** `converter`, `destinationResolver` and `middleware` are as for a template, and apply when the message is stored. */
export interface OutboxOptions
  extends TableOptions, Pick<JmsTemplateOptions, 'converter' | 'destinationResolver' | 'middleware'> {
  /** Options for every send. */
  readonly defaults?: { readonly send?: SendDefaults };
  /** Whether a commit wakes the relays with NOTIFY. PostgreSQL serializes the commits that notify. Default true. */
  readonly notify?: boolean;
}

/**
 * Stores messages in the caller's database transaction. A relay publishes them if, and only if, the transaction
 * commits.
 */
export interface Outbox {
  /**
   * Converts a payload, checks it against the destination's schema and stores it. `client` is the connection that runs
   * the transaction, or an ORM's transaction.
   */
  convertAndSend<Input = unknown>(
    client: Queryable | OrmClient,
    destination: Destination<Input, unknown> | string,
    payload: NoInfer<Input>,
    options?: SendOptions,
  ): Promise<SendResult>;
  /** Stores a message as it is. */
  send(
    client: Queryable | OrmClient,
    destination: Destination | string,
    message: Message,
    options?: SendOptions,
  ): Promise<SendResult>;
}

/** The relay reads a stored message into one string, and the length of a string is limited. */
const MAX_STORED_LENGTH = 128 * 1024 * 1024;

const RULES: Rules<OutboxOptions> = {
  ...TABLE_RULES,
  converter: is.objectWith('toMessage', 'fromMessage'),
  destinationResolver: is.rule('a resolver', () => true),
  middleware: is.rule('an array', Array.isArray),
  defaults: is.record,
  notify: is.boolean,
};

/** The template's last middleware stores each message instead of sending it, so the template never connects. */
const NO_BROKER: ConnectionSource = {
  createConnection: () => Promise.reject(invalidArgument('An outbox has no broker.')),
};

/** Creates an outbox. It holds no connection, and needs no closing. */
export function createOutbox(options: OutboxOptions = {}): Outbox {
  checkOptions('createOutbox()', options, RULES);
  const { schema, notify = true, middleware = [], ...templateOptions } = options;
  const tables = tablesIn(options);
  const insert = `INSERT INTO ${tables.outbox} (lane, destination_kind, destination, is_temporary, group_key, message)
    SELECT $1, $2, $3, $4, $5, $6 WHERE (${MIGRATOR.versionQuery(tables)}) = ${MIGRATOR.version}
    RETURNING ${notify ? NOTIFY : 'lane'}`;

  async function store(client: Queryable, destination: Destination, given: Message): Promise<SendResult> {
    if (destination.members !== undefined)
      throw invalidArgument(
        'The outbox cannot store a composite. Send to each of its members in the same transaction.',
      );
    const message = withReplyRoute(destination, completeMessage(given));
    const json = toJsonForm(asCopyOf(given, message));
    if (json.length > MAX_STORED_LENGTH) throw invalidArgument('A message in the outbox has up to 128 MiB as JSON.');
    const digest = createHash('sha256')
      .update(JSON.stringify([destinationKey(destination), message.groupId]))
      .digest();
    const group = message.groupId === undefined ? null : digest.toString('hex', 0, 16);
    const { kind, name, temporary = false } = destination;
    const row = [digest.readUInt8() % SHARD_COUNT, kind, name, temporary, group, json];
    if ((await rowsOf(client, insert, row).catch(MIGRATOR.explainMissingTables)).length === 0)
      await MIGRATOR.requireCurrentVersion(client, tables);
    return { messageId: message.messageId };
  }

  const templateFor = (client: Queryable) => {
    const storeMiddleware: Middleware = { send: ({ destination, message }) => store(client, destination, message) };
    return new JmsTemplate(NO_BROKER, { ...templateOptions, middleware: [...middleware, storeMiddleware] });
  };
  const checkClient = (client: Queryable | OrmClient) => {
    checkValue('The first argument of a send to the outbox', client, clientRule);
    return asTransaction(client);
  };
  // A template is built once here, so that an invalid option fails now instead of at the first send.
  templateFor({ query: async () => ({ rows: [] }) });

  return {
    convertAndSend: async (client, ...rest) => templateFor(checkClient(client)).convertAndSend(...rest),
    send: async (client, ...rest) => templateFor(checkClient(client)).send(...rest),
  };
}
