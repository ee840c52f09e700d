// Kafka's keys and header values are bytes, and jmskit's are text. Bytes that are not UTF-8 are written as
// `binary:<hex>`, so that each byte sequence maps to exactly one text and back.
import { isUtf8 } from 'node:buffer';

const PREFIX = 'binary:';

/**
 * Decodes `binary:<hex>`. Returns undefined for any text that `textOf` would not have produced, which therefore stays
 * plain text.
 */
function decodeBinaryText(text: string): Buffer | undefined {
  const hex = text.startsWith(PREFIX) ? text.slice(PREFIX.length) : '';
  if (hex.length === 0 || hex.length % 2 !== 0 || /[^\da-f]/.test(hex)) return undefined;
  const bytes = Buffer.from(hex, 'hex');
  return isUtf8(bytes) && decodeBinaryText(bytes.toString()) === undefined ? undefined : bytes;
}

export function textOf(bytes: Buffer): string {
  const text = bytes.toString();
  const isText = (!text.includes('\uFFFD') || isUtf8(bytes)) && decodeBinaryText(text) === undefined;
  return isText ? text : PREFIX + bytes.toString('hex');
}

/**
 * The inverse of `textOf`. Plain text is returned as a string, which the record writer encodes without an extra buffer.
 */
export const fieldOf = (text: string): Buffer | string => decodeBinaryText(text) ?? text;
