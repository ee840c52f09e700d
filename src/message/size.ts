import { isBytes, isMap } from '../support/built-ins.js';
import type { Message } from './message.js';

function sizeOfValue(value: unknown): number {
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (isBytes(value)) return value.byteLength;
  if (!Array.isArray(value) && !isMap(value)) return 8;
  let size = 0;
  for (const item of value) size += sizeOfValue(item);
  return size;
}

/** Estimates how many bytes a message's body and properties take. */
export const sizeOf = ({ body, properties }: Message): number => sizeOfValue([body.value, Object.entries(properties)]);
