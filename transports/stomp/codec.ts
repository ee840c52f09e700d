import {
  DEFAULT_PRIORITY,
  ENVELOPE_PROPERTY,
  MESSAGE_ID_PROPERTY,
  UnsupportedFeatureError,
  bytesOf,
  defined,
  flattenProperties,
  fromByteBody,
  invalidArgument,
  isAdvisoryTopic,
  isDelayed,
  kindImpliedBy,
  decodeEnvelope,
  quote,
  restoreProperties,
  encodeEnvelope,
  ungarbled,
  wireTypesOf,
  type Destination,
  type Envelope,
  type MessageBody,
  type OutgoingMessage,
  type ReceivedMessage,
} from '../../src/transport/toolkit.js';
import { escapeSurrogates, isGarbledOnClassic, withCopies } from './classic-text.js';
import type { Dialect } from './dialects/dialect.js';
import { escapeHeader, type Body, type Frame, type Headers } from './frames.js';
import { mapFromXml, mapToXml } from './map-xml.js';

const STOMP_HEADERS = new Set([
  ...['ack', 'content-length', 'content-type', 'correlation-id', 'destination', 'expires', 'message-id', 'persistent'],
  ...['priority', 'receipt', 'redelivered', 'reply-to', 'subscription', 'timestamp', 'transaction', 'type'],
  ...[
    'AMQ_SCHEDULED_DELAY',
    'JMSXDeliveryCount',
    'JMSXGroupID',
    'JMSXGroupSeq',
    MESSAGE_ID_PROPERTY,
    ENVELOPE_PROPERTY,
  ],
]);

/** Classic ends the connection at a longer line, or at more of them. The sender adds a few. */
const CLASSIC_LIMITS = { line: 10_240, headers: 990 };

const isReserved = (name: string, dialect: Dialect) => STOMP_HEADERS.has(name) || dialect.ownHeaders.test(name);

/** A sender sets these to ask for duplicate detection, a last-value queue or management. */
const REQUESTS = /^_(?:AMQ|HQ)_(?:DUPL_ID|LVQ_NAME|ResourceName|OperationName|Attribute)$/;

/** In a notification or a reply from management, the broker's own headers are the content. */
const REPORT_HEADERS = ['_AMQ_NotifType', '_HQ_NotifType', '_AMQ_OperationSucceeded', '_HQ_OperationSucceeded'];

/** Classic does not unescape names. */
const canBeHeader = (name: string, dialect: Dialect) =>
  (REQUESTS.test(name) || !isReserved(name, dialect)) &&
  !/[:\\\p{Cc}]|^\s|\s$/u.test(name) &&
  !(dialect.quirks.isClassic && isGarbledOnClassic(name));

/** The headers and the body of a SEND frame. `origin` is set for a topic. */
export function encodeMessage(
  message: OutgoingMessage,
  destination: Destination,
  dialect: Dialect,
  origin: string | undefined,
  sendId?: string,
): { headers: Headers; body: Body } {
  const { timestamp, deliveryTime, groupId, groupSequence, persistent, replyTo } = message;
  const { duplicateHeader } = dialect;
  const { headers: bodyHeaders, body } = encodeBody(message, dialect);
  const { plain, types, properties } = flattenProperties(message, (name) => canBeHeader(name, dialect));
  const envelope: Envelope = {
    // Each of these is lost or replaced on one of the brokers.
    headers: {
      timestamp,
      deliveryTime,
      groupId,
      groupSequence,
      persistent,
      replyTo: replyTo?.temporary ? replyTo : undefined,
    },
    kind: message.body.kind,
    types,
    properties,
    origin,
  };
  const sealed = dialect.quirks.isClassic
    ? escapeSurrogates(encodeEnvelope(withCopies(envelope, message.messageId, plain)))
    : encodeEnvelope(envelope);
  const isMarked = duplicateHeader !== undefined && !Object.hasOwn(message.properties, duplicateHeader);
  const headers: Headers = [
    ...dialect.addressHeaders(destination, 'SEND'),
    ['persistent', persistent],
    ['priority', message.priority],
    ['timestamp', dialect.quirks.isClassic && timestamp],
    ['expires', message.expiration],
    ['type', message.type],
    ['content-type', message.contentType],
    ['correlation-id', message.correlationId],
    ['reply-to', replyTo && dialect.toReplyAddress(replyTo)],
    ['JMSXGroupID', groupId],
    [dialect.groupHeaders[1], groupSequence],
    ['AMQ_SCHEDULED_DELAY', isDelayed(message) ? Math.max(1, (deliveryTime ?? 0) - Date.now()) : undefined],
    [MESSAGE_ID_PROPERTY, message.messageId],
    [ENVELOPE_PROPERTY, sealed],
    [duplicateHeader ?? '', isMarked ? sendId : undefined],
    ...bodyHeaders,
    ...plain,
  ];
  checkLimits(headers, dialect);
  return { headers, body };
}

/** A frame with a length becomes a BytesMessage, and one without a TextMessage. */
function encodeBody({ body, wireTypes }: OutgoingMessage, dialect: Dialect): { headers: Headers; body: Body } {
  if (body.kind === 'map') {
    return { headers: [['transformation', 'jms-map-xml']], body: mapToXml(body.value, wireTypes?.entries) };
  }
  if (body.kind === 'stream') throw new UnsupportedFeatureError(dialect.broker, 'stream messages', 'Send an array.');
  if (body.kind === 'text' && !body.value.includes('\0')) return { headers: [], body: body.value };
  const bytes = bytesOf(body);
  if (body.kind === 'bytes') return { headers: [['content-length', bytes.length]], body: bytes };
  if (body.kind === 'empty') return { headers: [], body: bytes };
  if (dialect.quirks.isClassic) {
    return { headers: Object.entries({ 'content-length': bytes.length, 'amq-msg-type': 'text' }), body: bytes };
  }
  throw new UnsupportedFeatureError(dialect.broker, 'a NUL character in text over STOMP', 'Send it as bytes or JSON.');
}

export function checkLimits(headers: Headers, { quirks }: Dialect): void {
  if (!quirks.isClassic) return;
  let count = 0;
  for (const [name, value] of headers) {
    if (value === undefined) continue;
    if (++count > CLASSIC_LIMITS.headers) {
      throw invalidArgument('ActiveMQ Classic takes 1,000 headers over STOMP. Put some properties in the body.');
    }
    const line = `${name}:${escapeHeader(String(value))}\n`;
    if (line.length * 3 <= CLASSIC_LIMITS.line || Buffer.byteLength(line) <= CLASSIC_LIMITS.line) continue;
    const what = name === ENVELOPE_PROPERTY ? 'the envelope' : quote(name);
    throw invalidArgument(`ActiveMQ Classic takes 10 KiB in a STOMP header, and ${what} has more. Shorten it.`);
  }
}

interface Decoded {
  readonly message: ReceivedMessage;
  readonly origin: string | undefined;
}

/** `unmarked` is the kind of a body that neither the broker nor the sender has named. Without it that is guessed. */
export function decodeMessage(
  frame: Frame,
  destination: Destination,
  dialect: Dialect,
  unmarked: 'text' | 'bytes' | undefined,
): Decoded {
  const header = (name: string) => frame.headers.get(name);
  const positive = (name: string, max = Number.MAX_SAFE_INTEGER) => {
    const value = Number(header(name));
    return Number.isInteger(value) && value > 0 && value <= max ? value : undefined;
  };
  const envelope = decodeEnvelope(header(ENVELOPE_PROPERTY));
  const sealed = envelope?.headers ?? {};
  const isMap = dialect.quirks.isClassic && header('transformation') === 'jms-map-xml';
  const { body, types: entries } =
    (isMap ? mapFromXml(frame.body) : undefined) ??
    fromByteBody(frame.body, kindOf(frame, dialect, envelope, unmarked));
  const isReport = REPORT_HEADERS.some((name) => frame.headers.has(name));
  const isProperty = (name: string) => name !== '' && (!isReserved(name, dialect) || (isReport && name[0] === '_'));
  const plain = [...frame.headers].filter(([name]) => isProperty(name));
  const { properties, types } = restoreProperties(plain, envelope);
  const ownId = header(MESSAGE_ID_PROPERTY);
  const replyAddress = header('reply-to');
  const replyTo = replyAddress ? dialect.fromReplyAddress(replyAddress) : undefined;
  const redelivered = header('redelivered') === 'true';
  const message: ReceivedMessage = defined({
    timestamp: sealed.timestamp ?? positive('timestamp'),
    groupId: sealed.groupId ?? header(dialect.groupHeaders[0]),
    groupSequence: sealed.groupSequence ?? positive(dialect.groupHeaders[1], 2 ** 31 - 1),
    deliveryTime: sealed.deliveryTime,
    body,
    properties,
    messageId: ownId === undefined ? messageIdOf(frame, dialect) : ungarbled(ownId, sealed.messageId),
    correlationId: header('correlation-id'),
    type: header('type'),
    contentType: header('content-type'),
    // The broker shows a connection's own temporary destination by an alias, and our stand-in for one as a topic.
    replyTo:
      replyTo && sealed.replyTo && (replyTo.temporary || replyAddress?.startsWith('/temp-')) ? sealed.replyTo : replyTo,
    priority: header('priority') === '0' ? 0 : Math.min(positive('priority') ?? DEFAULT_PRIORITY, 9),
    persistent: dialect.quirks.isHornetq ? (sealed.persistent ?? true) : header('persistent') === 'true',
    expiration: positive('expires'),
    destination: isAdvisoryTopic(destination) ? dialect.fromReplyAddress(header('destination') ?? '') : destination,
    originalDestination: dialect.originOf?.(frame.headers),
    redelivered,
    deliveryCount: redelivered ? 2 : 1,
    wireTypes: wireTypesOf({ properties: types, entries }),
  });
  return { message: Object.freeze(message), origin: envelope?.origin };
}

/** Artemis puts the number of the consumer before its own number for the message. */
function messageIdOf({ headers }: Frame, { quirks }: Dialect): string | undefined {
  const id = headers.get('message-id');
  return quirks.isClassic ? id : (headers.get('NATIVE_MESSAGE_ID') ?? id?.replace(/^\d+,/, ''));
}

function kindOf(
  { headers, body }: Frame,
  { quirks }: Dialect,
  envelope: Envelope | undefined,
  unmarked: 'text' | 'bytes' | undefined,
): MessageBody['kind'] {
  const sealed = envelope?.kind === 'map' || envelope?.kind === 'stream' ? undefined : envelope?.kind;
  if (body.length === 0) return sealed ?? (headers.has('content-length') ? 'bytes' : 'empty');
  if (!headers.has('content-length') || headers.get('amq-msg-type') === 'text') return 'text';
  if (!quirks.hidesBodyKind) return 'bytes';
  if (sealed !== undefined && sealed !== 'empty') return sealed;
  if (quirks.endsTextHeadWithLength && hasIdBeforeLength(headers)) return 'text';
  // Most STOMP clients send text with a length, which the broker takes for bytes.
  const contentType = headers.get('content-type');
  return unmarked ?? (contentType === undefined ? (body.includes(0) ? 'bytes' : 'text') : kindImpliedBy(contentType));
}

function hasIdBeforeLength(headers: Frame['headers']): boolean {
  for (const name of headers.keys())
    if (name === 'message-id' || name === 'content-length') return name === 'message-id';
  return false;
}

/** Whether a property of this name is one that the broker can select on. */
export const isSelectable = (name: string, dialect: Dialect): boolean =>
  name.startsWith('JMS') || canBeHeader(name, dialect);
