import type { Message } from '../message/message.js';
import {
  WireTypeRecorder,
  javaTypeOf,
  narrowLong,
  type BodyValue,
  type JavaType,
  type PropertyValue,
  type WireType,
} from '../message/values.js';
import { isBytes } from '../support/built-ins.js';
import { getOwn, setOwn } from '../support/objects.js';
import type { Envelope } from './envelope.js';

/** Formats a value as the text that Java's `valueOf` methods read. */
export function toText(value: BodyValue): string {
  if (isBytes(value)) return Buffer.from(value).toString('base64');
  return Object.is(value, -0) ? '-0.0' : String(value);
}

/** The type name that `fromText` needs to restore the value. A string needs none. */
export function textTypeOf(value: BodyValue, recorded: WireType | undefined): string | undefined {
  if (value === null) return 'null';
  if (isBytes(value)) return 'bytes';
  return typeof value === 'boolean' ? 'boolean' : javaTypeOf(value, recorded);
}

/**
 * Text that does not parse as its type stays text, because another program may have changed the value but not the type.
 */
export function fromText(text: string, type: string | undefined): { value: BodyValue; type?: JavaType } {
  if (type === undefined) return { value: text };
  if (type === 'null' && text === 'null') return { value: null };
  if (type === 'bytes') return { value: new Uint8Array(Buffer.from(text, 'base64')) };
  if (type === 'boolean' && (text === 'true' || text === 'false')) return { value: text === 'true' };
  const value = type === 'char' ? text : parseNumber(text, type);
  const fits = value !== undefined && javaTypeOf(value, type as JavaType) === type;
  return fits ? { value, type } : { value: text };
}

function parseNumber(text: string, type: string): number | bigint | undefined {
  if (type === 'float' || type === 'double') {
    if (!/^(?:-?(?:\d+(?:\.\d+)?(?:e[+-]?\d+)?|Infinity)|NaN)$/i.test(text)) return undefined;
    return type === 'float' ? Math.fround(Number(text)) : Number(text);
  }
  const whole = /^-?\d{1,19}$/.test(text) ? BigInt(text) : undefined;
  return whole === undefined || BigInt.asIntN(64, whole) !== whole ? undefined : narrowLong(whole);
}

/** Turns properties into text. Nulls, and those that `canCarry` refuses, go in the envelope. */
export function flattenProperties(
  { properties, wireTypes }: Message,
  canCarry: (name: string, text: string) => boolean,
): { plain: [name: string, text: string][] } & Pick<Envelope, 'types' | 'properties'> {
  const plain: [string, string][] = [];
  let types: Record<string, string> | undefined;
  let enveloped: Record<string, string> | undefined;
  for (const [name, value] of Object.entries(properties)) {
    const text = toText(value);
    const type = textTypeOf(value, getOwn(wireTypes?.properties, name));
    if (type !== undefined) {
      types ??= {};
      setOwn(types, name, type);
    }
    if (value !== null && canCarry(name, text)) plain.push([name, text]);
    else {
      enveloped ??= {};
      setOwn(enveloped, name, text);
    }
  }
  return { plain, types, properties: enveloped };
}

/** The reverse of `flattenProperties`. */
export function restoreProperties(plain: Iterable<readonly [string, string]>, envelope: Envelope | undefined) {
  const properties: Record<string, PropertyValue> = {};
  const types = new WireTypeRecorder();
  for (const [name, text] of [...Object.entries(envelope?.properties ?? {}), ...plain]) {
    const declared = getOwn(envelope?.types, name);
    const { value, type } = fromText(
      ungarbled(text, getOwn(envelope?.properties, name)),
      declared === 'bytes' || declared === 'char' ? undefined : declared,
    );
    setOwn(properties, name, value as PropertyValue);
    types.record(name, value, type);
  }
  return { properties: Object.freeze(properties), types: types.table };
}

/**
 * Returns the envelope's copy if ActiveMQ Classic has garbled a header. Otherwise the header wins, because another
 * program may have changed it on purpose.
 */
export const ungarbled = (text: string, copy: string | undefined): string =>
  copy !== undefined && text.includes('\ufffd') ? copy : text;
