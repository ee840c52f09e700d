import { isUtf8 } from 'node:buffer';
import { BINARY_TYPE, JSON_TYPE, TEXT_TYPE, charsetOf, isTextualType } from '../message/media-type.js';
import type { Message, MessageBody } from '../message/message.js';
import { WireTypeRecorder, javaTypeOf, type BodyValue, type WireTypeTable } from '../message/values.js';
import { isBytes } from '../support/built-ins.js';
import { logIgnored } from '../support/debug.js';
import { JSON_WEIGHTS, fitsHeap } from '../support/heap-budget.js';
import { getOwn, isRecord, setOwn } from '../support/objects.js';
import type { Envelope } from './envelope.js';
import { fromText, textTypeOf, toText } from './text-values.js';

type Kind = MessageBody['kind'];

const DEFAULT_TYPES = { text: TEXT_TYPE, bytes: BINARY_TYPE, empty: BINARY_TYPE, map: JSON_TYPE, stream: JSON_TYPE };

const UTF8 = /^(?:utf-?8|us-ascii)$/;

/** The kind of body that a content type implies. Text in another encoding is left to the converters. */
export const kindImpliedBy = (contentType: string | undefined): Kind =>
  contentType === JSON_TYPE || (isTextualType(contentType) && UTF8.test(charsetOf(contentType) ?? 'utf-8'))
    ? 'text'
    : 'bytes';

/**
 * Encodes a body for a protocol that carries only bytes with a content type. A map becomes a JSON object, and a stream
 * becomes a JSON array.
 */
export function toByteBody(
  message: Message,
): { bytes: Buffer; contentType: string } & Pick<Envelope, 'kind' | 'unlabelled' | 'entryTypes'> {
  const { body } = message;
  const contentType = message.contentType ?? DEFAULT_TYPES[body.kind];
  const kind = body.kind === kindImpliedBy(contentType) ? undefined : body.kind;
  const unlabelled = message.contentType === undefined || undefined;
  if (body.kind !== 'map' && body.kind !== 'stream') return { bytes: bytesOf(body), contentType, kind, unlabelled };

  const entryTypes: Record<string, string> = {};
  const entries = Array.from(
    body.value.entries() as Iterable<[string | number, BodyValue]>,
    ([key, value]): [string, unknown] => {
      const type = textTypeOf(value, getOwn(message.wireTypes?.entries, String(key)));
      const isJson = value === null || /^(?:string|boolean)$/.test(typeof value) || isJsonNumber(value);
      const isImplied = isJson && (typeof value === 'boolean' || value === null || type === javaTypeOf(value));
      if (type !== undefined && !isImplied) setOwn(entryTypes, String(key), type);
      return [String(key), isJson ? value : toText(value)];
    },
  );
  const json = body.kind === 'map' ? Object.fromEntries(entries) : entries.map(([, value]) => value);
  return { bytes: Buffer.from(JSON.stringify(json)), contentType, kind, unlabelled, entryTypes };
}

const isJsonNumber = (value: unknown) => Number.isFinite(value) && !Object.is(value, -0);

export function bytesOf({ value }: Extract<MessageBody, { kind: 'text' | 'bytes' | 'empty' }>): Buffer {
  return isBytes(value) ? Buffer.from(value.buffer, value.byteOffset, value.length) : Buffer.from(value ?? '');
}

/** The reverse of `toByteBody()`. Bytes that cannot be decoded as the given kind of body become a bytes body. */
export function fromByteBody(
  bytes: Buffer,
  kind: Kind,
  entryTypes?: Envelope['entryTypes'],
): { body: MessageBody; types?: WireTypeTable | undefined } {
  if (kind === 'empty' && bytes.length === 0) return { body: Object.freeze({ kind, value: undefined }) };
  if (kind === 'text' && isUtf8(bytes)) return { body: Object.freeze({ kind, value: bytes.toString() }) };
  const collection = (kind === 'map' || kind === 'stream') && isUtf8(bytes) && parseCollection(bytes, kind, entryTypes);
  return collection || { body: Object.freeze({ kind: 'bytes', value: new Uint8Array(bytes) }) };
}

function parseCollection(bytes: Buffer, kind: 'map' | 'stream', entryTypes: Envelope['entryTypes']) {
  const text = bytes.toString();
  if (!fitsHeap(text, JSON_WEIGHTS)) return undefined;
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    logIgnored(`parsing a ${kind} body`, error);
    return undefined;
  }
  if (!(kind === 'map' ? isRecord(json) : Array.isArray(json))) return undefined;
  const found = Object.entries(json as Record<string, BodyValue>);
  if (found.some(([, item]) => typeof item === 'object' && item !== null)) return undefined;
  const types = new WireTypeRecorder();
  const entries = found.map(([key, item]) => {
    const declared = getOwn(entryTypes, key);
    const { value, type } = declared === undefined ? { value: item } : fromText(toText(item), declared);
    types.record(key, value, type);
    return [key, value] as const;
  });
  const body: MessageBody =
    kind === 'map'
      ? { kind, value: new Map(entries) }
      : { kind, value: Object.freeze(entries.map(([, value]) => value)) };
  return { body: Object.freeze(body), types: types.table };
}
