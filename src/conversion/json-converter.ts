import { bytesMessage, textMessage } from '../message/create-message.js';
import { JSON_TYPE } from '../message/media-type.js';
import type { MessageConverter } from '../message/message.js';
import { invalidArgument } from '../support/errors.js';
import { getOwn, isObject, isRecord } from '../support/objects.js';
import { checkOptions, is, type Rules } from '../support/options.js';
import { describeValue } from '../support/text.js';
import { conversionError } from './body-text.js';
import type { SyncMessageConverter } from './default-converter.js';
import { fromJson, toJson } from './json.js';
import { withNullAsEmpty } from './null-as-empty.js';
import { maxSizeRule } from './size-limit.js';

type Class = abstract new (...parameters: never[]) => unknown;

/** The options of `jsonConverter()`. */
export interface JsonConverterOptions {
  /** The kind of message to send. Both kinds are read. Default `text`. */
  readonly body?: 'text' | 'bytes';
  /** The property that carries the type id, as set on Spring's Jackson converter. Default: no type id is sent. */
  readonly typeIdProperty?: string;
  /** Classes by type id. An instance is sent with its id, and a message with that id is read as an instance. */
  readonly typeMappings?: Readonly<Record<string, Class>>;
  /** The id of a payload that no mapping covers, such as a plain object. */
  readonly typeId?: string | ((payload: never) => string | undefined);
  /** Whether null is sent as a message without a body, such as a Kafka tombstone, and one is read as null. Default false. */
  readonly nullAsEmpty?: boolean;
  /** The largest body that is read, in bytes. Default 64 MiB. */
  readonly maxSize?: number;
}

const RULES: Rules<JsonConverterOptions> = {
  body: is.oneOf('text', 'bytes'),
  nullAsEmpty: is.boolean,
  maxSize: maxSizeRule,
  typeIdProperty: is.name,
  typeMappings: is.rule(
    'an object of classes',
    (value) => isRecord(value) && Object.values(value).every(is.function.test),
  ),
  typeId: is.rule('a string or a function', (value) => is.name.test(value) || is.function.test(value)),
};

const typeIdProperties = new WeakMap<MessageConverter, string>();

/** The property in which a converter made by `jsonConverter()` keeps the type id. */
export const typeIdPropertyOf = (converter: MessageConverter): string | undefined => typeIdProperties.get(converter);

/** Sends every payload as JSON, strings too, and reads JSON from a text or bytes body of any content type. */
export function jsonConverter(options: JsonConverterOptions = {}): SyncMessageConverter {
  checkOptions('jsonConverter()', options, RULES);
  const { body, typeIdProperty, typeMappings, typeId } = options;
  if ((typeIdProperty === undefined) !== ((typeMappings ?? typeId) === undefined)) {
    throw invalidArgument("jsonConverter() takes 'typeIdProperty' together with 'typeId' or 'typeMappings'.");
  }
  const idsByPrototype = new Map(
    Object.entries(typeMappings ?? {}).map(([id, type]) => [type.prototype as unknown, id]),
  );

  function idOf(payload: unknown): string {
    for (let ancestor = payload; isObject(ancestor); ancestor = Object.getPrototypeOf(ancestor)) {
      const mapped = idsByPrototype.get(ancestor);
      if (mapped !== undefined) return mapped;
    }
    const id = typeof typeId === 'function' ? typeId(payload as never) : typeId;
    if (id !== undefined) return id;
    throw conversionError(`There is no type id for ${describeValue(payload)}. Cover it in 'typeMappings' or 'typeId'.`);
  }

  const converter: SyncMessageConverter = {
    toMessage(payload) {
      const json = toJson(payload);
      const properties = typeIdProperty === undefined ? undefined : { [typeIdProperty]: idOf(payload) };
      const headers = { contentType: JSON_TYPE, properties };
      return body === 'bytes' ? bytesMessage(new TextEncoder().encode(json), headers) : textMessage(json, headers);
    },

    fromMessage(message) {
      if (message.body.kind === 'map') return Object.fromEntries(message.body.value);
      const payload = fromJson(message, options.maxSize);
      const id = typeIdProperty === undefined ? undefined : getOwn(message.properties, typeIdProperty);
      const type = typeof id === 'string' ? getOwn(typeMappings, id) : undefined;
      if (type !== undefined && isRecord(payload)) Object.setPrototypeOf(payload, type.prototype as object);
      return payload;
    },
  };
  const result = options.nullAsEmpty ? withNullAsEmpty(converter) : converter;
  if (typeIdProperty !== undefined) typeIdProperties.set(result, typeIdProperty);
  return result;
}
