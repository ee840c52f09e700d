import { isDate } from './built-ins.js';

/** Escapes control characters, so that text from a message or a broker cannot drive a terminal or forge a log line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function truncate(text: string, limit: number): string {
  return (text.length > limit ? `${text.slice(0, limit - 1)}…` : text).toWellFormed();
}

/** A user's text as it appears in an error. */
export const quote = (text: string): string => `'${printable(truncate(text, 120))}'`;

/** What sort of value this is, without showing content that may be secret. */
export function describeValue(value: unknown): string {
  if (typeof value === 'string') return value === '' ? 'an empty string' : 'a string';
  if (typeof value === 'function' || typeof value === 'symbol') return `a ${typeof value}`;
  if (typeof value !== 'object' || value === null) return String(value);
  if (isDate(value) && Number.isNaN(value.getTime())) return 'an invalid Date';
  const { name = 'Object' } = (value.constructor as { name?: string } | undefined) ?? {};
  return name === 'Object' ? 'an object' : `an instance of ${name}`;
}
