// The JSON form of a whole message. It is a stored format: outboxes and dead letters that are wrapped as JSON hold it,
// and users keep files of it.
import { isBytes, isMap } from '../support/built-ins.js';
import { invalidArgument } from '../support/errors.js';
import { isRecord } from '../support/objects.js';
import { isMessage, type Message } from './message.js';

export const toJsonForm = (message: unknown): string => JSON.stringify(message, encodeValue);

function encodeValue(_key: string, value: unknown): unknown {
  if (isMap(value)) return [...value];
  if (isBytes(value)) return { base64: Buffer.from(value).toString('base64') };
  if (typeof value === 'bigint') return { long: String(value) };
  if (Object.is(value, -0)) return { double: '-0' };
  return typeof value === 'number' && !Number.isFinite(value) ? { double: String(value) } : value;
}

/** Turns the result of `JSON.parse` into a message. Its headers and values are checked only when it is sent. */
export function fromJsonForm(json: unknown): Message {
  const given = isRecord(json) ? { properties: {}, ...json } : json;
  if (!isMessage(given)) {
    throw invalidArgument('A message is an object such as {"body":{"kind":"text","value":"hello"},"properties":{}}.');
  }
  const { kind, value } = given.body as { kind: string; value: unknown };
  const decodeEntry = (item: unknown) =>
    kind === 'map' && Array.isArray(item) ? item.map(decodeValue) : decodeValue(item);
  const body = { kind, value: Array.isArray(value) ? value.map(decodeEntry) : decodeValue(value) };
  const properties = Object.fromEntries(
    Object.entries(given.properties).map(([name, item]) => [name, decodeValue(item)]),
  );
  // Frozen properties count as those of a received message, whose control properties are not repeated.
  return { ...given, body, properties: Object.freeze(properties) } as Message;
}

function decodeValue(value: unknown): unknown {
  if (!isRecord(value)) return value;
  const { base64, long, double } = value;
  if (typeof base64 === 'string' && !/[^A-Za-z\d+/=]/.test(base64))
    return new Uint8Array(Buffer.from(base64, 'base64'));
  if (typeof long === 'string' && /^-?\d{1,20}$/.test(long)) return BigInt(long);
  return typeof double === 'string' && /^(?:-?Infinity|NaN|-0)$/.test(double) ? Number(double) : value;
}
