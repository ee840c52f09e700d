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
  FIELD_HEADERS,
  ENVELOPE_HEADER,
  PROPERTY_PREFIX,
  decodeName,
  decodeValue,
  encodeName,
  encodeValue,
  storedNameOf,
} from './header-names.js';
import type { Dialect } from './dialect.js';
import type { Reply } from './links.js';

/**
 * Servlet containers allow 8 KiB of headers. These limits leave room for the server's links and for dead-letter
 * details.
 */
const LIMITS = { message: 6 * 1024, deadLetter: 7 * 1024 };

/** The media types that are safe to post. A servlet container would parse a form, and refuse a malformed type. */
const SAFE_TYPE = /^(?!multipart\/|application\/x-www-form)[\w.+-]+\/[\w.+-]+(?:; ?charset=utf-8)?$/i;

/**
 * A header set by another client, which is exposed under the name of the broker's property. `Content-Security-Policy`
 * is excluded, because proxies add it.
 */
const FOREIGN_HEADER = /^content-(?!(?:type|length)$|property-|jmskit-|security-policy)[a-z\d-]+$/;
const FIELD_HEADER_NAMES: readonly string[] = Object.values(FIELD_HEADERS);
const isForeignHeader = (name: string) => FOREIGN_HEADER.test(name) && !FIELD_HEADER_NAMES.includes(name);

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
  const fields = { ...message, replyTo: replyTo && toReplyAddress(replyTo) };
  for (const [field, name] of Object.entries(FIELD_HEADERS)) {
    const value = fields[field as keyof typeof FIELD_HEADERS];
    if (value !== undefined) headers[name] = encodeValue(String(value));
  }
  for (const [name, text] of plain) headers[headerFor(name)] = encodeValue(text);

  if (sizeOf(headers) > (isDeadLetter(message) ? LIMITS.deadLetter : LIMITS.message)) {
    const properties = withShorterFailure(message.properties);
    if (properties === undefined) {
      throw invalidArgument(`${dialect.broker} takes 6 KiB of headers and properties. Put more in the body.`);
    }
    return encodeMessage({ ...message, properties }, dialect, origin);
  }
  const forJava = dialect.isArtemis ? nativeProperties(message, plain) : {};
  const query = new URLSearchParams({ durable: String(persistent), priority: String(priority) });
  if (expiration !== undefined) query.set('expiration', String(expiration));
  const fits = sizeOf(headers) + sizeOf(forJava) <= LIMITS.deadLetter;
  return { query: query.toString(), headers: fits ? { ...headers, ...forJava } : headers, body };
}

/** The header that carries a property. */
export function headerFor(property: string): string {
  const other = property.startsWith('http_') ? property.slice(5).replaceAll('$', '-') : '';
  return isForeignHeader(other) && storedNameOf(other) === property
    ? other
    : `${PROPERTY_PREFIX}${encodeName(property)}`;
}

/**
 * The property names that survive `message.property.<name>`. Artemis removes that prefix wherever it occurs in a name,
 * and treats its dots as regular-expression wildcards.
 */
const NATIVE_NAME = /^(?!http_|_AMQ|JMS|postedAsHttpMessage$|.*message.property.)[A-Za-z_]\w*$/;

/**
 * The headers from which Artemis sets native message properties, for Java consumers. Their values cannot be escaped.
 */
function nativeProperties(
  message: OutgoingMessage,
  plain: readonly (readonly [string, string])[],
): Record<string, string> {
  const { correlationId, type, groupId, replyTo } = message;
  const own = plain.filter(([name]) => NATIVE_NAME.test(name));
  // To the broker, jmskit's temporary destinations are ordinary ones.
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

/** The server reports neither the redelivered flag nor the JMS headers of another client's message. */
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
    return isForeignHeader(name) ? [[storedNameOf(name), header(name) ?? '']] : [];
  });
  const { properties, types } = restoreProperties(plain, envelope);
  const replyAddress = header(FIELD_HEADERS.replyTo);
  const sequence = header(FIELD_HEADERS.groupSequence) ?? '';
  const message: ReceivedMessage = defined({
    priority: DEFAULT_PRIORITY,
    persistent: true,
    contentType: envelope?.unlabelled ? undefined : label,
    ...envelope?.headers,
    body,
    properties,
    messageId: header(FIELD_HEADERS.messageId),
    correlationId: header(FIELD_HEADERS.correlationId),
    type: header(FIELD_HEADERS.type),
    groupId: header(FIELD_HEADERS.groupId),
    groupSequence: /^[1-9]\d{0,9}$/.test(sequence) && Number(sequence) < 2 ** 31 ? Number(sequence) : undefined,
    replyTo: replyAddress ? fromReplyAddress(replyAddress) : undefined,
    destination,
    redelivered: false,
    deliveryCount: 1,
    wireTypes: wireTypesOf({ properties: types, entries }),
  });
  return { message: Object.freeze(message), origin: envelope?.origin };
}

/** Halves a dead letter's stack, and once that is gone its reason. Returns undefined when neither can be shortened. */
function withShorterFailure(properties: OutgoingMessage['properties']): OutgoingMessage['properties'] | undefined {
  const { jmskitFailureStack: stack, ...others } = properties;
  const reason = properties.jmskitFailureReason;
  const halved = (text: string) => truncate(text, text.length >> 1);
  if (typeof stack === 'string') return stack.length > 200 ? { ...others, jmskitFailureStack: halved(stack) } : others;
  if (typeof reason !== 'string' || reason.length <= 16) return undefined;
  return { ...properties, jmskitFailureReason: halved(reason) };
}
