// ActiveMQ Classic stores the strings of properties and maps in Java's modified UTF-8, and reads them back as UTF-8.
import type { Envelope } from '../../src/transport/toolkit.js';

/** The two encodings differ for NUL and for characters beyond U+FFFF. */
export const isGarbledOnClassic = (text: string): boolean => /[\0\ud800-\udbff]/.test(text);

/**
 * Adds to the envelope a copy of each header that Classic may garble. Other clients and selectors still see the
 * original.
 */
export function withCopies(envelope: Envelope, messageId: string, plain: readonly [string, string][]): Envelope {
  const copies = plain.filter(([, text]) => isGarbledOnClassic(text));
  const isIdAtRisk = isGarbledOnClassic(messageId);
  if (copies.length === 0 && !isIdAtRisk) return envelope;
  return {
    ...envelope,
    headers: { ...envelope.headers, ...(isIdAtRisk && { messageId }) },
    properties: { ...envelope.properties, ...Object.fromEntries(copies) },
  };
}

/** Escapes the characters beyond U+FFFF. JSON.stringify has already escaped NUL. */
export const escapeSurrogates = (json: string): string =>
  json.replace(/[\ud800-\udfff]/g, (half) => `\\u${half.charCodeAt(0).toString(16)}`);
