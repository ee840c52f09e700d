import {
  DEFAULT_PRIORITY,
  ENVELOPE_PROPERTY,
  JSON_TYPE,
  MESSAGE_ID_PROPERTY,
  defined,
  flattenProperties,
  fromByteBody,
  kindImpliedBy,
  decodeEnvelope,
  restoreProperties,
  encodeEnvelope,
  toByteBody,
  wireTypesOf,
  type Destination,
  type Envelope,
  type OutgoingMessage,
  type ReceivedMessage,
} from '../../../src/transport/toolkit.js';
import type { Settings } from '../settings.js';
import { FieldReader, type Located } from './fetched.js';
import { fieldOf, textOf } from './opaque.js';
import { encodeRecord, type EncodedRecord, type Header } from './records.js';

export const TEMPORARY_PREFIX = 'jmskit.temporary.';

// As Spring Kafka names them.
const CONTENT_TYPE = 'contentType';
const CORRELATION_ID = 'kafka_correlationId';
const REPLY_TOPIC = 'kafka_replyTopic';
const JSON_TYPE_ID = '__TypeId__';

const OWN_HEADERS = [MESSAGE_ID_PROPERTY, CONTENT_TYPE, CORRELATION_ID, REPLY_TOPIC, ENVELOPE_PROPERTY];

/** Retention goes by the record's timestamp, so a forwarded message must not bring an old one. */
const MAX_CLOCK_GAP = 1_000;

const NO_BYTES = Buffer.alloc(0);
const NO_PROPERTIES = { properties: Object.freeze({}), types: undefined };

/** `origin` is set for a topic. */
export function encodeMessage(message: OutgoingMessage, origin: string | undefined): EncodedRecord {
  const { messageId, correlationId, replyTo, groupId, timestamp, priority, persistent } = message;
  const { bytes, contentType, kind, unlabelled, entryTypes } = toByteBody(message);
  const { plain, types, properties } = flattenProperties(message, (name) => !OWN_HEADERS.includes(name));
  const now = Date.now();
  const isFresh = Math.abs(now - timestamp) <= MAX_CLOCK_GAP;
  const sealed = defined({
    type: message.type,
    replyTo: replyTo?.kind === 'topic' ? replyTo : undefined,
    priority: priority === DEFAULT_PRIORITY ? undefined : priority,
    persistent: persistent && undefined,
    groupSequence: message.groupSequence,
    timestamp: isFresh ? undefined : timestamp,
    expiration: message.expiration,
    deliveryTime: message.deliveryTime,
  });
  const hasSealed = Object.keys(sealed).length > 0;
  const envelope: Envelope = {
    headers: hasSealed ? sealed : undefined,
    kind,
    unlabelled,
    entryTypes,
    types,
    properties,
    origin,
  };

  const headers: Header[] = [
    [MESSAGE_ID_PROPERTY, fieldOf(messageId)],
    [CONTENT_TYPE, fieldOf(contentType)],
  ];
  if (correlationId !== undefined) headers.push([CORRELATION_ID, fieldOf(correlationId)]);
  if (replyTo !== undefined) headers.push([REPLY_TOPIC, fieldOf(replyTo.name)]);
  for (const [name, text] of plain) headers.push([name, fieldOf(text)]);
  if (Object.values(envelope).some((part) => part !== undefined))
    headers.push([ENVELOPE_PROPERTY, encodeEnvelope(envelope)]);
  const key = groupId === undefined ? undefined : Buffer.from(fieldOf(groupId));
  return encodeRecord(key, message.body.kind === 'empty' ? undefined : bytes, headers, isFresh ? timestamp : now);
}

export function decodeMessage(
  { fields, partition, offset, timestamp }: Located,
  destination: Destination,
  deliveryCount: number,
  { unmarkedBodies }: Settings,
): { message: ReceivedMessage; origin: string | undefined } {
  const headers = new Map<string, string>();
  const absent: string[] = [];
  const reader = new FieldReader(fields);
  const key = reader.bytes();
  const value = reader.bytes();
  for (let count = Math.min(reader.number(), fields.length); count > 0; count--) {
    const name = reader.text();
    const bytes = reader.bytes();
    if (bytes === undefined) {
      absent.push(name);
      headers.delete(name);
    } else headers.set(name, textOf(bytes));
  }
  const take = (name: string) => {
    const text = headers.get(name);
    headers.delete(name);
    return text;
  };
  const envelope = decodeEnvelope(headers.get(ENVELOPE_PROPERTY));
  if (envelope !== undefined) headers.delete(ENVELOPE_PROPERTY);
  const messageId = take(MESSAGE_ID_PROPERTY);
  const correlationId = take(CORRELATION_ID);
  const replyName = take(REPLY_TOPIC);
  const contentType = unquoted(take(CONTENT_TYPE)) ?? (headers.has(JSON_TYPE_ID) ? JSON_TYPE : undefined);

  const kind = envelope?.kind ?? (contentType === undefined ? unmarkedBodies : kindImpliedBy(contentType));
  const { body, types: entries } = fromByteBody(value ?? NO_BYTES, value ? kind : 'empty', envelope?.entryTypes);
  const { properties, types } = propertiesOf(headers, absent, envelope);
  const sealed = envelope?.headers;
  const message: ReceivedMessage = defined({
    body,
    properties,
    messageId,
    correlationId,
    replyTo: sealed?.replyTo ?? (replyName ? replyQueue(replyName) : undefined),
    type: sealed?.type,
    contentType: envelope?.unlabelled ? undefined : contentType,
    groupId: key && textOf(key),
    groupSequence: sealed?.groupSequence,
    timestamp: sealed?.timestamp ?? (timestamp < 0 ? undefined : timestamp),
    expiration: sealed?.expiration,
    deliveryTime: sealed?.deliveryTime,
    priority: sealed?.priority ?? DEFAULT_PRIORITY,
    persistent: sealed?.persistent ?? true,
    destination,
    partition,
    offset,
    redelivered: deliveryCount > 1,
    deliveryCount,
    wireTypes: wireTypesOf({ properties: types, entries }),
  });
  return { message: Object.freeze(message), origin: envelope?.origin };
}

function propertiesOf(headers: ReadonlyMap<string, string>, absent: readonly string[], envelope: Envelope | undefined) {
  if (headers.size + absent.length === 0 && envelope?.properties === undefined) return NO_PROPERTIES;
  const { properties, types } = restoreProperties(headers, envelope);
  if (absent.length === 0) return { properties, types };
  return {
    properties: Object.freeze({ ...Object.fromEntries(absent.map((name) => [name, null])), ...properties }),
    types,
  };
}

/** Spring's header mapper may write it as a JSON string. */
const unquoted = (text: string | undefined) => (text?.startsWith('"') ? text.replace(/^"(.*)"$/s, '$1') : text);

const replyQueue = (name: string): Destination =>
  Object.freeze(name.startsWith(TEMPORARY_PREFIX) ? { kind: 'queue', name, temporary: true } : { kind: 'queue', name });
