import {
  WireTypeRecorder,
  getOwn,
  isRecord,
  javaTypeOf,
  logIgnored,
  narrowLong,
  setOwn,
  type PropertyValue,
  type WireType,
} from '../../src/transport/toolkit.js';
import type { RawHeader } from './amqplib-internals.js';

const TYPES_BY_TAG: Readonly<Record<string, WireType>> = {
  ...{ b: 'byte', s: 'short', I: 'int', l: 'long', L: 'long', f: 'float', d: 'double' },
  ...{ B: 'short', u: 'int', i: 'long', T: 'rabbitmq:timestamp', x: 'rabbitmq:bytes' },
};

/** The wire type of a header that holds a table, an array or a decimal. The property's value is its JSON. */
const NESTED = 'rabbitmq:nested';

/** Converts AMQP headers to message properties. Bytes become Base64, and a timestamp becomes its seconds. */
export function propertiesFrom(headers: Iterable<[string, unknown]>, raw: ReadonlyMap<string, RawHeader>) {
  const properties: Record<string, PropertyValue> = {};
  const types = new WireTypeRecorder();
  for (const [name, given] of headers) {
    const { tag = '', long } = raw.get(name) ?? {};
    const type = getOwn(TYPES_BY_TAG, tag) ?? (typeof given === 'object' && given !== null ? NESTED : undefined);
    const value = long === undefined ? plainValue(given, type) : narrowLong(long);
    setOwn(properties, name, value);
    types.record(name, value, type);
  }
  return { properties: Object.freeze(properties), types: types.table };
}

function plainValue(given: unknown, type: WireType | undefined): PropertyValue {
  if (Buffer.isBuffer(given)) return given.toString('base64');
  if (type === 'rabbitmq:timestamp') return (given as { value: number }).value;
  return type === NESTED ? JSON.stringify(given) : (given as PropertyValue);
}

/** Converts a property to an AMQP header. Every number states its type, because amqplib would send 5 as a byte. */
export function headerFrom(value: PropertyValue, recorded: WireType | undefined): unknown {
  if (typeof value === 'string' && recorded === 'rabbitmq:bytes') return Buffer.from(value, 'base64');
  if (typeof value === 'string' && recorded === NESTED) return parseNested(value);
  if (Number.isSafeInteger(value) && recorded === 'rabbitmq:timestamp') return { '!': 'timestamp', value };
  const type = javaTypeOf(value, recorded);
  return type === undefined || type === 'char' ? value : { '!': type, value };
}

function parseNested(text: string): unknown {
  try {
    return nestedFrom(JSON.parse(text));
  } catch (error) {
    logIgnored('parsing a nested header, which is sent as text', error);
    return text;
  }
}

/** JSON has lost the types of numbers. Integers become longs, which the broker requires of the counts in `x-death`. */
function nestedFrom(json: unknown): unknown {
  if (Number.isSafeInteger(json)) return { '!': 'long', value: json };
  if (Array.isArray(json)) return json.map(nestedFrom);
  if (!isRecord(json) || '!' in json) return json;
  if (json.type === 'Buffer' && Array.isArray(json.data)) return Buffer.from(json.data);
  return Object.fromEntries(Object.entries(json).map(([key, item]) => [key, nestedFrom(item)]));
}
