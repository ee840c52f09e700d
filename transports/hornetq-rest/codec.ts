import {
  BINARY_TYPE,
  DEFAULT_PRIORITY,
  addressOf,
  defined,
  flattenProperties,
  fromByteBody,
  invalidArgument,
  isDeadLetter,
  kindImpliedBy,
  decodeEnvelope,
  restoreProperties,
  encodeEnvelope,
  toByteBody,
  truncate,
  wireTypesOf,
  type Destination,
  type OutgoingMessage,
  type ReceivedMessage,
} from '../../src/transport/toolkit.js';
import {
  CARRIERS,
  ENVELOPE_HEADER,
  PROPERTY_PREFIX,
  decodeName,
  decodeValue,
  encodeName,
  encodeValue,
  storedNameOf,
} from './carriers.js';
import type { Dialect } from './dialect.js';
import type { Reply } from './links.js';

/** Servlet containers take 8 KiB of headers each way. A message leaves room for the links, and to become a dead letter. */
const LIMITS = { message: 6 * 1024, deadLetter: 7 * 1024 };

/** A container would parse a form, and refuse a type that is malformed. */
const SAFE_TYPE = /^(?!multipart\/|application\/x-www-form)[\w.+-]+\/[\w.+-]+(?:; ?charset=utf-8)?$/i;

/** Another client's header, which is shown under the name that the broker stores it by. A security policy is a proxy's. */
const OTHER_HEADER = /^content-(?!(?:type|length)$|property-|jmskit-|security-policy)[a-z\d-]+$/;
const CARRIER_NAMES: readonly string[] = Object.values(CARRIERS);
const isOtherHeader = (name: string) => OTHER_HEADER.test(name) && !CARRIER_NAMES.includes(name);

export interface Post {
  readonly query: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Buffer;
}

const sizeOf = (headers: object) =>
  Object.entries(headers).reduce((sum, [name, value]) => sum + `${name}: ${value}`.length + 2, 0);

const toReplyAddress = ({ kind, name, temporary }: Destination) => `${temporary ? 'temp-' : ''}${kind}://${name}`;

function fromReplyAddress(address: string): Destination {
  const [prefix = '', temporary, kind] = /^(temp-)?(queue|topic):\/\//.exec(address) ?? [];
  return addressOf({
    kind: kind === 'topic' ? kind : 'queue',
    name: address.slice(prefix.length),
    temporary: !!temporary,
  });
}

/** `origin` is set for a topic. */
export function encodeMessage(message: OutgoingMessage, dialect: Dialect, origin: string | undefined): Post {
  const { timestamp, expiration, priority, persistent, contentType, replyTo } = message;
  const { bytes: body, contentType: label, unlabelled, kind, entryTypes } = toByteBody(message);
  const { plain, ...flattened } = flattenProperties(message, () => true);
  const wireType = SAFE_TYPE.test(label) ? label : BINARY_TYPE;
  const envelope = {
    headers: { timestamp, expiration, priority, persistent, contentType },
    kind: wireType === label ? kind : message.body.kind,
    ...{ unlabelled, entryTypes, origin, ...flattened },
  };
  const headers: Record<string, string> = {
    'content-type': wireType,
    [ENVELOPE_HEADER]: encodeValue(encodeEnvelope(envelope)),
  };
  const carried = { ...message, replyTo: replyTo && toReplyAddress(replyTo) };
  for (const [field, name] of Object.entries(CARRIERS)) {
    const value = carried[field as keyof typeof CARRIERS];
    if (value !== undefined) headers[name] = encodeValue(String(value));
  }
  for (const [name, text] of plain) headers[headerFor(name)] = encodeValue(text);

  if (sizeOf(headers) > (isDeadLetter(message) ? LIMITS.deadLetter : LIMITS.message)) {
    const reason = message.properties.jmskitFailureReason;
    if (typeof reason !== 'string' || reason.length <= 16) {
      throw invalidArgument(`${dialect.broker} takes 6 KiB of headers and properties. Put more in the body.`);
    }
    const properties = { ...message.properties, jmskitFailureReason: truncate(reason, reason.length >> 1) };
    return encodeMessage({ ...message, properties }, dialect, origin);
  }
  const forJava = dialect.isArtemis ? realProperties(message, plain) : {};
  const query = new URLSearchParams({ durable: String(persistent), priority: String(priority) });
  if (expiration !== undefined) query.set('expiration', String(expiration));
  const fits = sizeOf(headers) + sizeOf(forJava) <= LIMITS.deadLetter;
  return { query: query.toString(), headers: fits ? { ...headers, ...forJava } : headers, body };
}

/** The header that carries a property. */
export function headerFor(property: string): string {
  const other = property.startsWith('http_') ? property.slice(5).replaceAll('$', '-') : '';
  return isOtherHeader(other) && storedNameOf(other) === property ? other : `${PROPERTY_PREFIX}${encodeName(property)}`;
}

/** Artemis cuts its prefix out of a name wherever it stands, and takes the dots for any character. */
const REAL_NAME = /^(?!http_|_AMQ|JMS|postedAsHttpMessage$|.*message.property.)[A-Za-z_]\w*$/;

/** Artemis sets a real property for each of these, which only Java sees. They cannot be escaped. */
function realProperties(
  message: OutgoingMessage,
  plain: readonly (readonly [string, string])[],
): Record<string, string> {
  const { correlationId, type, groupId, replyTo } = message;
  const own = plain.filter(([name]) => REAL_NAME.test(name));
  // To the broker, our temporary destinations are ordinary ones.
  const JMSReplyTo = replyTo && `${replyTo.kind}://${replyTo.name}`;
  const all = [
    ...own,
    ...Object.entries({ JMSCorrelationID: correlationId, JMSType: type, _AMQ_GROUP_ID: groupId, JMSReplyTo }),
  ];
  // HTTP would merge names that differ in case alone.
  const isDistinct = (name: string) => all.filter(([other]) => other.toLowerCase() === name.toLowerCase()).length === 1;
  return Object.fromEntries(
    all.flatMap(([name, text]) =>
      text && encodeValue(text, '~') === text && isDistinct(name) ? [[`message.property.${name}`, text]] : [],
    ),
  );
}

export interface Decoded {
  readonly message: ReceivedMessage;
  readonly origin: string | undefined;
}

/** The server tells neither whether a message was delivered before, nor the JMS headers of another client's. */
export function decodeMessage(reply: Pick<Reply, 'headers' | 'body'>, destination: Destination): Decoded {
  const header = (name: string) =>
    typeof reply.headers[name] === 'string' ? decodeValue(reply.headers[name]) : undefined;
  const envelope = decodeEnvelope(header(ENVELOPE_HEADER));
  const label = reply.headers['content-type'] as string | undefined;
  const { body, types: entries } = fromByteBody(
    reply.body,
    envelope?.kind ?? kindImpliedBy(label),
    envelope?.entryTypes,
  );
  const plain = Object.keys(reply.headers).flatMap((name): [string, string][] => {
    if (name.startsWith(PROPERTY_PREFIX)) return [[decodeName(name.slice(PROPERTY_PREFIX.length)), header(name) ?? '']];
    return isOtherHeader(name) ? [[storedNameOf(name), header(name) ?? '']] : [];
  });
  const { properties, types } = restoreProperties(plain, envelope);
  const replyAddress = header(CARRIERS.replyTo);
  const sequence = header(CARRIERS.groupSequence) ?? '';
  const message: ReceivedMessage = defined({
    priority: DEFAULT_PRIORITY,
    persistent: true,
    contentType: envelope?.unlabelled ? undefined : label,
    ...envelope?.headers,
    body,
    properties,
    messageId: header(CARRIERS.messageId),
    correlationId: header(CARRIERS.correlationId),
    type: header(CARRIERS.type),
    groupId: header(CARRIERS.groupId),
    groupSequence: /^[1-9]\d{0,9}$/.test(sequence) && Number(sequence) < 2 ** 31 ? Number(sequence) : undefined,
    replyTo: replyAddress ? fromReplyAddress(replyAddress) : undefined,
    destination,
    redelivered: false,
    deliveryCount: 1,
    wireTypes: wireTypesOf({ properties: types, entries }),
  });
  return { message: Object.freeze(message), origin: envelope?.origin };
}
