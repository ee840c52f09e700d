// Lossless JSON for parameters, states, positions and the items of remote chunks. This is a stored format.
import { isBytes, isDate, isMap, isSet } from '../support/built-ins.js';
import { invalidArgument } from '../support/errors.js';
import { isObject, isRecord, setOwn } from '../support/objects.js';
import { describeValue } from '../support/text.js';
import { JsonScalar, noteSourceText, sourceTextOf } from './sql/source-text.js';

const MAX_DEPTH = 100;

/**
 * A value that JSON cannot express is stored as an object with one of these keys. A user's key that begins with `$` is
 * escaped with a second `$`.
 */
const DECODERS: Readonly<Record<string, (text: string) => unknown>> = {
  $bigint: BigInt,
  $number: Number,
  $date: (text) => new Date(text),
  $bytes: (text) => Buffer.from(text, 'base64'),
};

/**
 * Serializes a value with sorted keys, so that equal values give equal text. `subject` begins the error message for a
 * value that cannot be stored.
 */
export function toStored(value: unknown, subject: string, { keepsSourceText = false } = {}): string {
  function encode(item: unknown, depth: number): unknown {
    const source = keepsSourceText ? sourceTextOf(item) : undefined;
    const encoded = encodeValue(item, depth);
    return source === undefined ? encoded : { $sql: [encoded, source.text, source.typeId] };
  }
  function encodeValue(item: unknown, depth: number): unknown {
    if (typeof item === 'string' || typeof item === 'boolean' || item === null || item === undefined) return item;
    if (typeof item === 'number') return Number.isFinite(item) ? item : { $number: String(item) };
    if (typeof item === 'bigint') return { $bigint: String(item) };
    if (depth > MAX_DEPTH) throw invalidArgument(`${subject} cannot be stored: it is circular, or nested too deeply.`);
    if (isDate(item) && !Number.isNaN(item.getTime())) return { $date: item.toISOString() };
    if (isBytes(item)) return { $bytes: Buffer.from(item).toString('base64') };
    if (Array.isArray(item)) return item.map((each) => encode(each, depth + 1));
    if (!isRecord(item)) throw invalidArgument(`${subject} cannot be stored: it holds ${describeValue(item)}.`);
    if (typeof item.toJSON === 'function') return encode((item.toJSON as () => unknown)(), depth + 1);
    const encoded = {};
    for (const key of Object.keys(item).sort())
      setOwn(encoded, key[0] === '$' ? `$${key}` : key, encode(item[key], depth + 1));
    return encoded;
  }
  return JSON.stringify(encode(value, 0) ?? null);
}

export const fromStored = (text: string): unknown => decode(JSON.parse(text));

function decode(item: unknown): unknown {
  if (Array.isArray(item)) return item.map(decode);
  if (!isObject(item)) return item;
  if (Array.isArray(item.$sql)) return withSourceText(item.$sql as [unknown, string, number]);
  const decoded = {};
  for (const key of Object.keys(item)) {
    if (key[0] === '$' && key[1] !== '$') return DECODERS[key]?.(item[key] as string);
    setOwn(decoded, key[0] === '$' ? key.slice(1) : key, decode(item[key]));
  }
  return decoded;
}

/** `$sql` holds a value of `sqlReader()` with the database's text and type, on its way to a remote worker. */
function withSourceText([encoded, text, typeId]: [unknown, string, number]): object {
  const decoded = decode(encoded);
  const value = isObject(decoded) ? decoded : new JsonScalar(decoded as string | null);
  noteSourceText(value, { text, typeId });
  return value;
}

/** Serializes a value as ordinary JSON for other programs: a bigint becomes a string, and bytes become Base64. */
export const toPlainJson = (value: unknown): string =>
  JSON.stringify(value ?? null, function (this: Record<string, unknown>, key, converted: unknown) {
    const original = this[key];
    if (isBytes(original)) return Buffer.from(original).toString('base64');
    if (isMap(original) || isSet(original)) return [...original] as unknown;
    return typeof converted === 'bigint' || (typeof converted === 'number' && !Number.isFinite(converted))
      ? String(converted)
      : converted;
  });
