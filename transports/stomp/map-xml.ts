// Converts map messages to and from the XML of ActiveMQ Classic's transformation `jms-map-xml`.
import { DOMParser, type Element } from '@xmldom/xmldom';
import {
  UnsupportedFeatureError,
  WireTypeRecorder,
  fromText,
  getOwn,
  logIgnored,
  textTypeOf,
  toText,
  type BodyValue,
  type MessageBody,
  type WireTypeTable,
} from '../../src/transport/toolkit.js';
import { isGarbledOnClassic } from './classic-text.js';

/** Writes a character reference for each character that the broker's XML parser might change or refuse. */
const escape = (text: string) => text.replace(/[&<>\p{Cc}\u2028]/gu, (found) => `&#${found.codePointAt(0) ?? 0};`);

function element(value: BodyValue, type = 'string'): string {
  if (value === null) return '<null/>';
  if (typeof value === 'string' && isGarbledOnClassic(value)) {
    const feature = 'NUL or a character beyond U+FFFF, such as an emoji, in a map message over STOMP';
    throw new UnsupportedFeatureError('ActiveMQ Classic', feature, 'Send a plain object, or use AMQP 1.0.');
  }
  const tag = type === 'bytes' ? 'byte-array' : type;
  return `<${tag}>${escape(toText(value))}</${tag}>`;
}

export function mapToXml(map: ReadonlyMap<string, BodyValue>, types: WireTypeTable | undefined): Buffer {
  // With an empty key, the broker would store the XML as a text message and report no error.
  if (map.has('')) {
    throw new UnsupportedFeatureError('ActiveMQ Classic', 'an empty key in a map message', 'Send a plain object.');
  }
  const entries = Array.from(
    map,
    ([key, value]) => `<entry>${element(key)}${element(value, textTypeOf(value, getOwn(types, key)))}</entry>`,
  );
  return Buffer.from(`<map>${entries.join('')}</map>`);
}

const childrenOf = (parent: Element) =>
  Array.from(parent.childNodes).filter((node): node is Element => 'tagName' in node);

/** Returns undefined if the XML is not a map in the broker's format. */
export function mapFromXml(xml: Buffer): { body: MessageBody; types: WireTypeTable | undefined } | undefined {
  const entries = parse(xml.toString())?.map(childrenOf);
  if (entries === undefined) return undefined;
  const map = new Map<string, BodyValue>();
  const types = new WireTypeRecorder();
  for (const [keyElement, valueElement] of entries) {
    const source =
      valueElement && (valueElement.hasAttribute('reference') ? referenced(valueElement, entries) : valueElement);
    if (keyElement === undefined || source === undefined) return undefined;
    const key = keyElement.textContent ?? '';
    const tag = source.tagName;
    const text = source.textContent ?? '';
    const { value, type } = tag === 'null' ? { value: null } : fromText(text, tag === 'byte-array' ? 'bytes' : tag);
    map.set(key, value);
    types.record(key, value, type);
  }
  return { body: Object.freeze({ kind: 'map', value: map }), types: types.table };
}

/** XStream writes a repeated object once, and refers to it afterwards by a path such as `../../entry[2]/byte-array`. */
function referenced(reference: Element, entries: readonly Element[][]): Element | undefined {
  const [, position = '1'] = /entry\[(\d+)]/.exec(reference.getAttribute('reference') ?? '') ?? [];
  return entries[Number(position) - 1]?.[1];
}

function parse(text: string): Element[] | undefined {
  const onError = (level: string, problem: string) => {
    if (level !== 'warning') throw new Error(problem);
  };
  try {
    const parser = new DOMParser({ onError, normalizeLineEndings: (source) => source });
    const root = parser.parseFromString(text, 'text/xml').documentElement;
    return root?.tagName === 'map' ? childrenOf(root) : undefined;
  } catch (error) {
    logIgnored('parsing the XML of a map message', error);
    return undefined;
  }
}
