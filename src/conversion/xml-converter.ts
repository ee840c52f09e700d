import { bytesMessage, textMessage } from '../message/create-message.js';
import { isRecord } from '../support/objects.js';
import { checkOptions, is, type Rules } from '../support/options.js';
import { quote } from '../support/text.js';
import { bodyText, conversionError } from './body-text.js';
import type { SyncMessageConverter } from './default-converter.js';
import { withNullAsEmpty } from './null-as-empty.js';
import { DEFAULT_MAX_SIZE, checkSize, maxSizeRule } from './size-limit.js';
import { readXml } from './xml-reader.js';
import { writeXml } from './xml-writer.js';

/** The options of `xmlConverter()`. */
export interface XmlConverterOptions {
  /** The root element, whose content is the payload. Default: the payload is an object with the root as its only key. */
  readonly root?: string;
  /** Elements that are read as an array even when there is only one. */
  readonly arrays?: readonly string[];
  /** The kind of message to send. Both kinds are read. Default `text`. */
  readonly body?: 'text' | 'bytes';
  /** Whether null is sent as a message without a body, such as a Kafka tombstone, and one is read as null. Default false. */
  readonly nullAsEmpty?: boolean;
  /** The largest body that is read, in bytes. Default 64 MiB. */
  readonly maxSize?: number;
}

const RULES: Rules<XmlConverterOptions> = {
  root: is.name,
  maxSize: maxSizeRule,
  nullAsEmpty: is.boolean,
  arrays: is.rule('an array of element names', (value) => Array.isArray(value) && value.every(is.name.test)),
  body: is.oneOf('text', 'bytes'),
};

const HEADERS = { contentType: 'application/xml' };

/**
 * Maps objects to XML and back: a key is an element, `@name` an attribute, `#text` the text beside them, and an array
 * a repeated element. Every value is read as a string. A document with a DOCTYPE is refused, so entities are off.
 */
export function xmlConverter(options: XmlConverterOptions = {}): SyncMessageConverter {
  checkOptions('xmlConverter()', options, RULES);
  const { root, body, maxSize = DEFAULT_MAX_SIZE } = options;
  const arrays = new Set(options.arrays);
  const converter: SyncMessageConverter = {
    toMessage(payload) {
      const xml = root === undefined ? writeXml(...onlyEntry(payload)) : writeXml(root, payload);
      return body === 'bytes' ? bytesMessage(new TextEncoder().encode(xml), HEADERS) : textMessage(xml, HEADERS);
    },

    fromMessage(message) {
      checkSize(message, maxSize, 'xmlConverter');
      const [name, content] = readXml(bodyText(message, 'XML', declaredEncoding), arrays);
      if (root === undefined) return { [name]: content };
      if (name !== root) throw conversionError(`Expected the root element ${quote(root)}, but found ${quote(name)}.`);
      return content;
    },
  };
  return options.nullAsEmpty ? withNullAsEmpty(converter) : converter;
}

function onlyEntry(payload: unknown): [string, unknown] {
  const [entry, ...others] = isRecord(payload) ? Object.entries(payload) : [];
  if (entry !== undefined && others.length === 0) return entry;
  throw conversionError("XML has one root element. Send an object with one key, or set the option 'root'.");
}

const declaredEncoding = (bytes: Uint8Array): string | undefined =>
  /^<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)/.exec(String.fromCharCode(...bytes.subarray(0, 200)))?.[1];
