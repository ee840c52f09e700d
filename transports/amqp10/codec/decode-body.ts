import { isUtf8 } from 'node:buffer';
import {
  WireTypeRecorder,
  charsetOf,
  isTextualType,
  type BodyValue,
  type MessageBody,
  type WireType,
  type WireTypeTable,
} from '../../../src/transport/toolkit.js';
import { descriptorOf, itemsOf, textOf, typeOf } from './amqp-types.js';
import { ENCODED_SECTIONS, MESSAGE_TYPES } from './annotations.js';
import type { Typed } from './rhea-types.js';
import { encodingOf, isDescribedTwice, type Section } from './value-reader.js';
import { decodeValue } from './values.js';

interface DecodedBody {
  readonly body: MessageBody;
  readonly entries?: WireTypeTable | undefined;
  readonly encoding?: WireType;
}

const EMPTY: DecodedBody = { body: { kind: 'empty', value: undefined } };

const bytesOf = (parts: readonly Buffer[]): MessageBody => ({
  kind: 'bytes',
  value: new Uint8Array(parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts)),
});

/**
 * The body sections decide the kind of body, because messages from OpenWire and from other AMQP clients carry no JMS
 * message type.
 */
export function decodeBody(
  sections: readonly Section[],
  messageType: number | undefined,
  contentType: string | undefined,
): DecodedBody {
  const values = sections.map(({ value }) => value);
  const asJms = sections.some(isDescribedTwice) ? undefined : jmsBody(values, messageType, contentType);
  return asJms ?? { body: bytesOf(sections.map(encodingOf)), encoding: ENCODED_SECTIONS };
}

function jmsBody(
  sections: readonly Typed[],
  messageType: number | undefined,
  contentType: string | undefined,
): DecodedBody | undefined {
  const [first] = sections;
  if (first === undefined) return EMPTY;
  if (sections.every((section) => descriptorOf(section) === 'data' && typeOf(section) === 'binary')) {
    return dataBody(
      sections.map(({ value }) => value as Buffer),
      messageType,
      contentType,
    );
  }
  if (sections.every((section) => descriptorOf(section) === 'sequence')) return streamBody(sections.flatMap(itemsOf));
  if (sections.length > 1 || descriptorOf(first) !== 'value') return undefined;
  switch (typeOf(first)) {
    case 'null':
      return EMPTY;
    case 'string':
      return { body: { kind: 'text', value: first.value as string } };
    case 'binary':
      return { body: bytesOf([first.value as Buffer]) };
    case 'list':
      return streamBody(itemsOf(first));
    case 'map':
      return mapBody(itemsOf(first));
    default:
      return undefined;
  }
}

function dataBody(
  parts: readonly Buffer[],
  messageType: number | undefined,
  contentType: string | undefined,
): DecodedBody {
  const body = bytesOf(parts);
  const bytes = body.value as Uint8Array;
  const isText = messageType === undefined ? isTextualType(contentType) : messageType === MESSAGE_TYPES.text;
  const isReadable = isText && (charsetOf(contentType) ?? 'utf-8') === 'utf-8' && isUtf8(bytes);
  return { body: isReadable ? { kind: 'text', value: Buffer.from(bytes).toString() } : body };
}

function streamBody(items: readonly Typed[]): DecodedBody | undefined {
  const decoded = decodeEntries(items.map((item, at) => [String(at), item]));
  return (
    decoded && { body: { kind: 'stream', value: Object.freeze([...decoded.values.values()]) }, entries: decoded.types }
  );
}

function mapBody(items: readonly Typed[]): DecodedBody | undefined {
  const decoded = items.length % 2 === 0 ? decodeEntries(pairsOf(items)) : undefined;
  return decoded && { body: { kind: 'map', value: decoded.values }, entries: decoded.types };
}

/** Splits the items of a map into entries. A key that is not text becomes undefined. */
export function pairsOf(items: readonly Typed[]): [key: string | undefined, value: Typed][] {
  const pairs: [string | undefined, Typed][] = [];
  for (let at = 1; at < items.length; at += 2) pairs.push([textOf(items[at - 1]), items[at] as Typed]);
  return pairs;
}

function decodeEntries(pairs: readonly (readonly [string | undefined, Typed])[]) {
  const values = new Map<string, BodyValue>();
  const types = new WireTypeRecorder();
  for (const [key, item] of pairs) {
    const decoded = decodeValue(item);
    if (key === undefined || decoded === undefined) return undefined;
    values.set(key, decoded[0]);
    types.record(key, decoded[0], decoded[1]);
  }
  return { values, types: types.table };
}
