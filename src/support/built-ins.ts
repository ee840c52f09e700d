// These tests work across realms, which `instanceof` does not. Jest runs a program in a realm of its own, while values
// from Node.js itself, such as a Buffer or the result of structuredClone(), belong to the main realm.
import { types } from 'node:util';

export const isBytes = (value: unknown): value is Uint8Array => types.isUint8Array(value);

export const isDate = (value: unknown): value is Date => value instanceof Date || types.isDate(value);

export const isMap = (value: unknown): value is Map<unknown, unknown> => value instanceof Map || types.isMap(value);

export const isSet = (value: unknown): value is Set<unknown> => value instanceof Set || types.isSet(value);

export const isRegExp = (value: unknown): value is RegExp => value instanceof RegExp || types.isRegExp(value);
