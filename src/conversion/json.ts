import type { Message } from '../message/message.js';
import { reasonOf } from '../support/errors.js';
import { JSON_WEIGHTS } from '../support/heap-budget.js';
import { isObject, isRecord } from '../support/objects.js';
import { describeValue, printable, quote } from '../support/text.js';
import { bodyText, conversionError } from './body-text.js';
import { DEFAULT_MAX_SIZE, checkFitsHeap, checkSize } from './size-limit.js';

/** JSON.stringify writes a Set, a Promise, an Error or an ArrayBuffer as {}. */
const isOpaque = (value: unknown) =>
  isObject(value) && typeof value.toJSON !== 'function' && !Array.isArray(value) && !isRecord(value);

function cannotHold(what: string, value: unknown): Error {
  const advice = value instanceof Promise ? ' Is an await missing?' : '';
  return conversionError(`${what} is ${describeValue(value)}, which JSON cannot hold.${advice}`);
}

function refuseOpaque(key: string, value: unknown): unknown {
  if (isOpaque(value) && JSON.stringify(value) === '{}') throw cannotHold(`The payload's ${quote(key)}`, value);
  return value;
}

export function toJson(payload: unknown): string {
  const wouldBeLost = isOpaque(payload) || (typeof payload === 'number' && !Number.isFinite(payload));
  let json: string | undefined;
  try {
    json = wouldBeLost ? undefined : JSON.stringify(payload);
  } catch (cause) {
    throw conversionError(`The payload cannot be written as JSON: ${reasonOf(cause)}`, cause);
  }
  if (json === undefined) throw cannotHold('The payload', payload);
  // A replacer is slow, so it runs only if the JSON has an empty object, which may stand for a lost value.
  if (json.includes('{}')) JSON.stringify(payload, refuseOpaque);
  return json;
}

export function fromJson(message: Message, maxSize = DEFAULT_MAX_SIZE): unknown {
  checkSize(message, maxSize, 'jsonConverter');
  const text = bodyText(message, 'JSON');
  checkFitsHeap(text, JSON_WEIGHTS);
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw conversionError(`The body is not valid JSON: ${printable(reasonOf(cause))}`, cause);
  }
}
