import {
  isBytes,
  javaTypeOf,
  logIgnored,
  narrowLong,
  type BodyValue,
  type PropertyValue,
  type WireType,
} from '../../../src/transport/toolkit.js';
import { NULL, amqp, typeOf } from './amqp-types.js';
import type { Typed } from './rhea-types.js';
import { readValues } from './value-reader.js';
import { writeValues } from './value-writer.js';

export const UUID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/i;

export const formatUuid = (bytes: Buffer): string =>
  bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

export const parseUuid = (text: string): Buffer => Buffer.from(text.replaceAll('-', ''), 'hex');

const unsigned = (type: 'ubyte' | 'ushort' | 'uint' | 'ulong', bits: number) => (value: BodyValue) => {
  if (typeof value !== 'bigint' && !Number.isSafeInteger(value)) return undefined;
  const whole = BigInt(value as number | bigint);
  return BigInt.asUintN(bits, whole) === whole ? amqp(type, bits === 64 ? whole : Number(whole)) : undefined;
};

/**
 * Encoders for the AMQP types that JMS lacks. Each returns undefined if the application has changed the value so that
 * it no longer fits.
 */
const ENCODERS: Readonly<Partial<Record<WireType, (value: BodyValue) => Typed | undefined>>> = {
  'amqp:ubyte': unsigned('ubyte', 8),
  'amqp:ushort': unsigned('ushort', 16),
  'amqp:uint': unsigned('uint', 32),
  'amqp:ulong': unsigned('ulong', 64),
  'amqp:timestamp': (value) =>
    javaTypeOf(value, 'long') === 'long' ? amqp('timestamp', BigInt(value as number)) : undefined,
  'amqp:uuid': (value) => (typeof value === 'string' && UUID.test(value) ? amqp('uuid', parseUuid(value)) : undefined),
  'amqp:symbol': (value) =>
    typeof value === 'string' && /^\p{ASCII}*$/u.test(value) ? amqp('symbol', value) : undefined,
  'amqp:char': (value) =>
    typeof value === 'string' && /^.$/su.test(value) ? amqp('char', value.codePointAt(0)) : undefined,
  'amqp:base64': (value) => {
    const bytes = fromBase64(value);
    return bytes && amqp('binary', bytes);
  },
  'amqp:encoded': (value) => {
    try {
      const [only, ...others] = readValues(fromBase64(value) ?? Buffer.alloc(0));
      return only && others.length === 0 ? writable(only.value) : undefined;
    } catch (error) {
      logIgnored('reading the AMQP encoding of a forwarded property', error);
      return undefined;
    }
  },
};

function fromBase64(value: BodyValue): Buffer | undefined {
  const bytes = typeof value === 'string' ? Buffer.from(value, 'base64') : undefined;
  return bytes?.toString('base64') === value ? bytes : undefined;
}

/**
 * Converts a value that was read into one that can be written. rhea's writer takes a 64-bit number as bytes, but the
 * reader yields a bigint.
 */
function writable(read: Typed): Typed {
  const value: unknown =
    typeof read.value === 'bigint'
      ? amqp('long', read.value).value
      : Array.isArray(read.value)
        ? (read.value as Typed[]).map((item) => ('array_constructor' in read ? writable(item).value : writable(item)))
        : read.value;
  return { ...read, value, ...(read.descriptor && { descriptor: writable(read.descriptor) }) };
}

export function encodeValue(value: BodyValue, recorded: WireType | undefined): Typed {
  const foreign = recorded?.startsWith('amqp:') ? ENCODERS[recorded]?.(value) : undefined;
  if (foreign !== undefined) return foreign;
  if (value === null) return NULL;
  if (isBytes(value)) return amqp('binary', value);
  const type = javaTypeOf(value, recorded);
  if (type === 'char') return amqp('char', (value as string).charCodeAt(0));
  if (type === 'long') return amqp('long', BigInt(value));
  return amqp(type ?? (typeof value === 'string' ? 'string' : 'boolean'), value);
}

type Decoded<Value> = readonly [value: Value, type?: WireType];

/**
 * Returns undefined for a value that a JMS message cannot hold: a nested collection, an array, a decimal or a described
 * value.
 */
export function decodeValue(read: Typed): Decoded<BodyValue> | undefined {
  const { value } = read;
  const type = read.descriptor === undefined ? typeOf(read) : undefined;
  switch (type) {
    case 'null':
    case 'string':
      return [value as string | null];
    case 'boolean':
      return [Boolean(value)];
    case 'binary':
      return [new Uint8Array(value as Buffer)];
    case 'byte':
    case 'short':
    case 'int':
    case 'float':
    case 'double':
      return [value as number, type];
    case 'long':
      return [narrowLong(BigInt(value as bigint | number)), type];
    case 'ubyte':
    case 'ushort':
    case 'uint':
    case 'ulong':
    case 'timestamp':
      return [narrowLong(BigInt(value as bigint | number)), `amqp:${type}`];
    case 'symbol':
      return [value as string, 'amqp:symbol'];
    case 'uuid':
      return [formatUuid(value as Buffer), 'amqp:uuid'];
    case 'char': {
      const character = (value as number) <= 0x10ffff ? String.fromCodePoint(value as number) : '\ud800';
      return character.isWellFormed() ? [character, character.length === 1 ? 'char' : 'amqp:char'] : undefined;
    }
    default:
      return undefined;
  }
}

/**
 * A property can only be a primitive, so any other value is shown in Base64 and is forwarded in its original encoding.
 */
export function decodeProperty(read: Typed): Decoded<PropertyValue> {
  const decoded = decodeValue(read);
  if (decoded === undefined) return [writeValues([writable(read)]).toString('base64'), 'amqp:encoded'];
  const [value, type] = decoded;
  return isBytes(value) ? [Buffer.from(value).toString('base64'), 'amqp:base64'] : [value, type];
}
