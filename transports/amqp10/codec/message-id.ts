import { amqp, typeOf } from './amqp-types.js';
import type { Typed } from './rhea-types.js';
import { UUID, formatUuid, parseUuid } from './values.js';

// An AMQP id that is not a string is shown with a prefix of the AMQP JMS mapping, and is sent again with its original
// type.
const TYPED_ID = /^ID:AMQP_(UUID|ULONG|BINARY|STRING):(.*)$/s;

export function encodeId(id: string | undefined): Typed {
  if (!id?.startsWith('ID:AMQP_')) return amqp('string', id);
  const [, type, text = ''] = TYPED_ID.exec(id) ?? [];
  if (type === 'UUID' && UUID.test(text)) return amqp('uuid', parseUuid(text));
  if (type === 'ULONG' && /^\d{1,20}$/.test(text) && BigInt(text) < 2n ** 64n) return amqp('ulong', BigInt(text));
  if (type === 'BINARY' && /^(?:[\da-f]{2})*$/i.test(text)) return amqp('binary', Buffer.from(text, 'hex'));
  return amqp('string', type === 'STRING' ? text : id);
}

export function decodeId(read: Typed | undefined): string | undefined {
  switch (read && typeOf(read)) {
    case 'string':
      return TYPED_ID.test(read?.value as string) ? `ID:AMQP_STRING:${read?.value as string}` : (read?.value as string);
    case 'uuid':
      return `ID:AMQP_UUID:${formatUuid(read?.value as Buffer)}`;
    case 'ulong':
      return `ID:AMQP_ULONG:${String(read?.value)}`;
    case 'binary':
      return `ID:AMQP_BINARY:${(read?.value as Buffer).toString('hex').toUpperCase()}`;
    default:
      return undefined;
  }
}
