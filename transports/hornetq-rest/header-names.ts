// The server stores only HTTP headers that start with Content, in lower case, and returns no other property. Messages
// wait in queues with these header names and escapes, so they are a stored format.

export const ENVELOPE_HEADER = 'content-jmskit-envelope';
export const PROPERTY_PREFIX = 'content-property-';

/** The HTTP headers that carry the reply address and the JMS headers that selectors can name. */
export const FIELD_HEADERS = {
  messageId: 'content-message-id',
  correlationId: 'content-correlation-id',
  type: 'content-jms-type',
  groupId: 'content-group-id',
  groupSequence: 'content-group-sequence',
  replyTo: 'content-reply-to',
} as const;

/** The property in which the broker keeps a header. */
export const storedNameOf = (header: string): string => `http_${header.replaceAll('-', '$')}`;

const hex = (mark: string, text: string) => Buffer.from(text).toString('hex').replace(/../g, `${mark}$&`);
const fromHex = (escapes: string) => Buffer.from(escapes.replace(/-0|~/g, ''), 'hex').toString();

/**
 * `orderId` becomes `order-id`. An underscore becomes `--`, and any other character `-0` and two hex digits per byte.
 * The hyphen is the only punctuation used, because nginx silently drops a header with any other in its name.
 */
export const encodeName = (name: string): string =>
  name.replace(/[^a-z\d]/gu, (found) => {
    if (found === '_') return '--';
    return /[A-Z]/.test(found) ? `-${found.toLowerCase()}` : hex('-0', found);
  });

export const decodeName = (encoded: string): string =>
  encoded.replace(/--|-[a-z]|(?:-0[\da-f]{2})+/g, (found) => {
    if (found === '--') return '_';
    return found.startsWith('-0') ? fromHex(found) : found.slice(1).toUpperCase();
  });

/** Printable ASCII stays as it is. Any other byte becomes `~` and two hex digits, and `~` alone is the empty string. */
export function encodeValue(text: string, keep = ''): string {
  return text.replace(/[^ -}]|^ | $/gu, (found) => (keep.includes(found) ? found : hex('~', found))) || '~';
}

export const decodeValue = (encoded: string): string =>
  encoded === '~' ? '' : encoded.replace(/(?:~[\da-f]{2})+/g, fromHex);
