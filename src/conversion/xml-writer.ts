import { DOMImplementation, XMLSerializer, type Document, type Element } from '@xmldom/xmldom';
import { isDate } from '../support/built-ins.js';
import { isRecord } from '../support/objects.js';
import { describeValue, quote } from '../support/text.js';
import { conversionError } from './body-text.js';
import { bodyTooDeep, MAX_XML_DEPTH } from './xml-limits.js';

const NAME = /^(?:[\p{L}_][\p{L}\p{M}\d._-]*:)?[\p{L}_][\p{L}\p{M}\d._-]*$/u;
const NOT_AN_XML_CHARACTER = /[^\t\n\r\u0020-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u;

export function writeXml(root: string, content: unknown): string {
  const document = new DOMImplementation().createDocument(null, '');
  document.appendChild(elementOf(document, root, content, 1));
  // A parser reads a bare carriage return as a line feed, and the serializer does not escape those in text.
  const xml = new XMLSerializer().serializeToString(document).replaceAll('\r', '&#13;');
  return `<?xml version="1.0" encoding="UTF-8"?>${xml}`;
}

function elementOf(document: Document, name: string, content: unknown, depth: number): Element {
  if (depth > MAX_XML_DEPTH) throw bodyTooDeep();
  const element = document.createElement(checkedName(name));
  for (const [key, value] of isRecord(content) ? Object.entries(content) : [['#text', content] as const]) {
    if (value === undefined || value === null) continue;
    if (key === '#text') element.appendChild(document.createTextNode(textOf(name, value)));
    else if (key.startsWith('@')) element.setAttribute(checkedName(key.slice(1)), textOf(key, value));
    else for (const item of [value].flat()) element.appendChild(elementOf(document, key, item, depth + 1));
  }
  return element;
}

function checkedName(name: string): string {
  if (!NAME.test(name)) throw conversionError(`${quote(name)} cannot be the name of an XML element or attribute.`);
  return name;
}

function textOf(name: string, value: unknown): string {
  if (isDate(value)) return value.toISOString();
  if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean') return String(value);
  if (typeof value !== 'string')
    throw conversionError(`${quote(name)} is ${describeValue(value)}, which XML cannot hold.`);
  if (NOT_AN_XML_CHARACTER.test(value))
    throw conversionError(`${quote(name)} holds a character that XML does not allow.`);
  return value;
}
