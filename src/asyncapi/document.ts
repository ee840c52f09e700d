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

/** Describes a client's listeners as an AsyncAPI 3 document. The client need not be connected. */
export function asyncApiDocument(jms: Pick<Jms, 'listeners'>, options: AsyncApiOptions): AsyncApiDocument {
  checkValue('The first argument of asyncApiDocument()', jms, clientRule);
  checkValue('The second argument of asyncApiDocument()', options, is.record);
  checkOptions('asyncApiDocument()', options, RULES);
  checkValue("The option 'info'", options.info, is.record);
  for (const field of ['title', 'version']) checkValue(`The '${field}' in 'info'`, options.info[field], is.string);

  const sends = (options.sends ?? []).map((given) => resolveDestination(given));
  const used = [
    ...jms.listeners.flatMap(({ destination, sendTo }) => [destination, ...(sendTo ? [sendTo] : [])]),
    ...sends,
  ];
  const channels: Table = {};
  const operations: Table = {};
  const schemas: Table = {};
  const keys = new Map<string, string>();

  // A destination may be given with its schema in one place and without it in another, so those with a schema go first.
  for (const destination of used.toSorted((a, b) => Number(!a.schema) - Number(!b.schema))) {
    if (keys.has(destinationKey(destination))) continue;
    const key = uniqueKey(channels, destination.name);
    const pointer = `#/components/schemas/${key}`;
    const schema = payloadSchema(destination, pointer);
    const isJson = schema !== undefined && destination.converter === undefined && schema.type !== 'string';
    keys.set(destinationKey(destination), key);
    if (schema !== undefined) schemas[key] = schema;
    channels[key] = {
      // In an address, AsyncAPI reads braces as a parameter and allows no query or fragment.
      address: destination.name.replace(/[{}?#]/g, encodeURIComponent),
      'x-destination-kind': destination.kind,
      messages: {
        message: { ...(isJson && { contentType: JSON_TYPE }), ...(schema && { payload: { $ref: pointer } }) },
      },
    };
  }

  const referencesTo = (destination: Destination) => {
    const $ref = `#/channels/${keys.get(destinationKey(destination)) ?? ''}`;
    return { channel: { $ref }, messages: [{ $ref: `${$ref}/messages/message` }] };
  };
  for (const { name, destination, sendTo } of jms.listeners) {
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
