import { isBytes } from '../support/built-ins.js';
import { defined, getOwn, isObject, isRecord, type Mutable } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { resolveDestination } from './destination-resolver.js';
import { addressOf } from './destination.js';
import { HEADER_RULES, normalizeProperties, checkPropertyNames } from './headers.js';
import type { Message, MessageBody, MessageHeaders, WireTypes } from './message.js';
import { WireTypeRecorder, type BodyValue, type TypedValue, type WireTypeTable } from './values.js';

type EntryInput = BodyValue | TypedValue;

const bytesRule = is.rule('a Uint8Array', isBytes);
const mapRule = is.rule('a Map or a plain object', (value) => isRecord(value) || isCollection(value));
const streamRule = is.rule('an array', (value) => isCollection(value) && !isBytes(value));
const isCollection = (value: unknown): value is Iterable<unknown> => isObject(value) && Symbol.iterator in value;

/** A message that Java receives as a TextMessage. */
export function textMessage(text: string, headers?: MessageHeaders): Message {
  return create('textMessage()', 'text', text, headers);
}

/** A message that Java receives as a BytesMessage. The bytes are copied. */
export function bytesMessage(bytes: Uint8Array, headers?: MessageHeaders): Message {
  return create('bytesMessage()', 'bytes', bytes, headers);
}

/** A message that Java receives as a MapMessage. */
export function mapMessage(
  entries: Iterable<readonly [string, EntryInput]> | Readonly<Record<string, EntryInput>>,
  headers?: MessageHeaders,
): Message {
  return create('mapMessage()', 'map', entries, headers);
}

/** A message that Java receives as a StreamMessage. */
export function streamMessage(values: readonly EntryInput[], headers?: MessageHeaders): Message {
  return create('streamMessage()', 'stream', values, headers);
}

/** A message that has headers and properties, but no body. */
export function emptyMessage(headers?: MessageHeaders): Message {
  return create('emptyMessage()', 'empty', undefined, headers);
}

function create(call: string, kind: MessageBody['kind'], content: unknown, headers: MessageHeaders = {}): Message {
  checkOptions(call, headers, HEADER_RULES);
  checkPropertyNames(headers.properties);
  const { body, types: entries } = normalizeBody(kind, isBytes(content) ? new Uint8Array(content) : content);
  const { properties, types } = normalizeProperties(headers.properties);
  const message = defined(headers) as Mutable<Message>;
  message.body = body;
  message.properties = properties;
  if (headers.replyTo !== undefined) message.replyTo = addressOf(resolveDestination(headers.replyTo));
  if (types ?? entries) message.wireTypes = wireTypesOf({ properties: types, entries });
  return Object.freeze(message);
}

/** Omits the tables that are empty, so that an ordinary message has no `wireTypes`. */
export const wireTypesOf = (types: WireTypes): WireTypes | undefined =>
  (types.properties ?? types.entries ?? types.body) ? defined(types) : undefined;

/** Checks a body and separates its values from their wire types. */
export function normalizeBody(
  kind: MessageBody['kind'],
  content: unknown,
  known?: WireTypeTable,
): { body: MessageBody; types: WireTypeTable | undefined } {
  const types = new WireTypeRecorder();
  const normalize = (key: string, value: unknown) => types.normalize('entry', key, value, getOwn(known, key));
  return { body: Object.freeze(checkedBody(kind, content, normalize)), types: types.table };
}

function checkedBody(
  kind: MessageBody['kind'],
  content: unknown,
  normalize: (key: string, value: unknown) => BodyValue,
): MessageBody {
  switch (kind) {
    case 'empty':
      return { kind, value: undefined };
    case 'text':
      checkValue('The body of a text message', content, is.string);
      return { kind, value: content as string };
    case 'bytes':
      checkValue('The body of a bytes message', content, bytesRule);
      return { kind, value: content as Uint8Array };
    case 'stream':
      checkValue('The body of a stream message', content, streamRule);
      return {
        kind,
        value: Object.freeze(Array.from(content as unknown[], (item, at) => normalize(String(at), item))),
      };
    case 'map': {
      checkValue('The body of a map message', content, mapRule);
      const pairs = isCollection(content) ? content : Object.entries(content as object);
      const value = new Map<string, BodyValue>();
      for (const pair of pairs) {
        const [key, item] = Array.isArray(pair) ? (pair as unknown[]) : [];
        checkValue('A key in a map message', key, is.string);
        value.set(key as string, normalize(key as string, item));
      }
      return { kind, value };
    }
  }
}
