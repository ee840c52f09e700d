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
import { getOwn, setOwn } from '../support/objects.js';
import type { Envelope } from './envelope.js';

/** A value in the form that Java's `valueOf` methods read. */
export function toText(value: BodyValue): string {
  if (value instanceof Uint8Array) return Buffer.from(value).toString('base64');
  return Object.is(value, -0) ? '-0.0' : String(value);
}

/** What `fromText` needs to get the value back. Undefined for a string. */
export function textTypeOf(value: BodyValue, recorded: WireType | undefined): string | undefined {
  if (value === null) return 'null';
  if (value instanceof Uint8Array) return 'bytes';
  return typeof value === 'boolean' ? 'boolean' : javaTypeOf(value, recorded);
}

/** Text that is not of its type stays text: another program may have changed it and left the type behind. */
export function fromText(text: string, type: string | undefined): { value: BodyValue; type?: JavaType } {
  if (type === undefined) return { value: text };
  if (type === 'null' && text === 'null') return { value: null };
  if (type === 'bytes') return { value: new Uint8Array(Buffer.from(text, 'base64')) };
  if (type === 'boolean' && (text === 'true' || text === 'false')) return { value: text === 'true' };
  const value = type === 'char' ? text : numberIn(text, type);
  const fits = value !== undefined && javaTypeOf(value, type as JavaType) === type;
  return fits ? { value, type } : { value: text };
}

function numberIn(text: string, type: string): number | bigint | undefined {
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
  let sealed: Record<string, string> | undefined;
  for (const [name, value] of Object.entries(properties)) {
    const text = toText(value);
    const type = textTypeOf(value, getOwn(wireTypes?.properties, name));
    if (type !== undefined) setOwn((types ??= {}), name, type);
    if (value !== null && canCarry(name, text)) plain.push([name, text]);
    else setOwn((sealed ??= {}), name, text);
  }
  return { plain, types, properties: sealed };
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

/** The envelope's copy where ActiveMQ Classic has garbled a header, which another program may otherwise have changed on purpose. */
export const ungarbled = (text: string, copy: string | undefined): string =>
  copy !== undefined && text.includes('\ufffd') ? copy : text;
