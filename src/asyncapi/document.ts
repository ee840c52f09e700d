import type { Destination, Jms } from '../index.js';
import { resolveDestination } from '../message/destination-resolver.js';
import { destinationKey, destinationRule } from '../message/destination.js';
import { JSON_TYPE } from '../message/media-type.js';
import { isObject } from '../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { payloadSchema } from './payload.js';

type Table = Record<string, Record<string, unknown>>;

/** The options of `asyncApiDocument()`. */
export interface AsyncApiOptions {
  /** AsyncAPI's info object. */
  readonly info: { readonly title: string; readonly version: string; readonly [field: string]: unknown };
  /** The destinations that the application sends to, which its listeners do not show. */
  readonly sends?: readonly (Destination | string)[];
  /** AsyncAPI's servers object, as in `{ production: { host: 'broker:5672', protocol: 'amqp1' } }`. */
  readonly servers?: Readonly<Table>;
}

/** An AsyncAPI document as plain data, ready for `JSON.stringify`. */
export interface AsyncApiDocument {
  asyncapi: string;
  info: AsyncApiOptions['info'];
  servers?: Table;
  channels: Table;
  operations: Table;
  components: { schemas: Table };
}

const RULES: Rules<AsyncApiOptions> = {
  info: is.record,
  sends: is.rule('an array of destinations', (value) => Array.isArray(value) && value.every(destinationRule.test)),
  servers: is.record,
};

const clientRule = is.rule('the result of createJms()', (value) => isObject(value) && Array.isArray(value.listeners));

/** Returns a key that the table does not have yet, made only of characters that need no escape in a reference. */
function uniqueKey(table: Table, name: string): string {
  const base = name.replace(/[^\w.-]/g, '_');
  for (let count = 1; ; count++) {
    const key = count === 1 ? base : `${base}_${count}`;
    if (!(key in table)) return key;
  }
}

/** Each handler's destination gets the handler's type. A program's own stand-in for a container has no `handlers`. */
function handlersOf(listener: Jms['listeners'][number]) {
  const single = { name: listener.name, type: undefined, destination: listener.destination, sendTo: listener.sendTo };
  const { handlers = [single] } = listener as Partial<typeof listener>;
  return handlers.map(({ name, type, destination, sendTo }) => ({
    name,
    destination: { ...destination, type },
    sendTo,
  }));
}

/** Describes a client's listeners as an AsyncAPI 3 document. The client need not be connected. */
export function asyncApiDocument(jms: Pick<Jms, 'listeners'>, options: AsyncApiOptions): AsyncApiDocument {
  checkValue('The first argument of asyncApiDocument()', jms, clientRule);
  checkValue('The second argument of asyncApiDocument()', options, is.record);
  checkOptions('asyncApiDocument()', options, RULES);
  checkValue("The option 'info'", options.info, is.record);
  for (const field of ['title', 'version']) checkValue(`The '${field}' in 'info'`, options.info[field], is.string);

  const sends = (options.sends ?? []).map((given) => resolveDestination(given));
  const handlers = jms.listeners.flatMap(handlersOf);
  const used = [...handlers.flatMap(({ destination, sendTo }) => [destination, ...(sendTo ? [sendTo] : [])]), ...sends];
  const channels: Record<string, { readonly messages: Table; readonly [field: string]: unknown }> = {};
  const operations: Table = {};
  const schemas: Table = {};
  const channelKeys = new Map<string, string>();
  /** A channel has one message for each type, and one for the rest. */
  const messageKeys = new Map<string, string>();
  const messageIdOf = (destination: Destination) => JSON.stringify([destinationKey(destination), destination.type]);

  // A destination may be given with its schema in one place and without it in another, so those with a schema go first.
  for (const destination of used.toSorted((a, b) => Number(!a.schema) - Number(!b.schema))) {
    if (messageKeys.has(messageIdOf(destination))) continue;
    const { name, kind, type, converter } = destination;
    const key = channelKeys.get(destinationKey(destination)) ?? uniqueKey(channels, name);
    channelKeys.set(destinationKey(destination), key);
    // In an address, AsyncAPI reads braces as a parameter and allows no query or fragment.
    channels[key] ??= {
      address: name.replace(/[{}?#]/g, encodeURIComponent),
      'x-destination-kind': kind,
      messages: {},
    };
    const { messages } = channels[key];
    const messageKey = uniqueKey(messages, type ?? 'message');
    const schemaKey = uniqueKey(schemas, type === undefined ? key : `${key}.${type}`);
    const pointer = `#/components/schemas/${schemaKey}`;
    const schema = payloadSchema(destination, pointer);
    const isJson = schema !== undefined && converter === undefined && schema.type !== 'string';
    messageKeys.set(messageIdOf(destination), messageKey);
    if (schema !== undefined) schemas[schemaKey] = schema;
    messages[messageKey] = {
      ...(type !== undefined && { name: type }),
      ...(isJson && { contentType: JSON_TYPE }),
      ...(schema && { payload: { $ref: pointer } }),
    };
  }

  const referencesTo = (destination: Destination) => {
    const $ref = `#/channels/${channelKeys.get(destinationKey(destination)) ?? ''}`;
    const messageKey = messageKeys.get(messageIdOf(destination)) ?? '';
    return { channel: { $ref }, messages: [{ $ref: `${$ref}/messages/${messageKey}` }] };
  };
  for (const { name, destination, sendTo } of handlers) {
    operations[uniqueKey(operations, name)] = {
      action: 'receive',
      ...referencesTo(destination),
      ...(sendTo && { reply: referencesTo(sendTo) }),
    };
  }
  for (const destination of sends) {
    operations[uniqueKey(operations, `send.${destination.name}`)] = { action: 'send', ...referencesTo(destination) };
  }
  const { info, servers } = options;
  return { asyncapi: '3.0.0', info, ...(servers && { servers }), channels, operations, components: { schemas } };
}
