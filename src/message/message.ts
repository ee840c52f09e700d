// The types of messages, destinations and converters refer to each other, so they share one file.
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { isObject } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { BodyValue, PropertyValue, TypedValue, WireType, WireTypeTable } from './values.js';

/** The content of a message, in one of the five kinds of JMS. */
export type MessageBody =
  | { readonly kind: 'text'; readonly value: string }
  | { readonly kind: 'bytes'; readonly value: Uint8Array }
  | { readonly kind: 'map'; readonly value: ReadonlyMap<string, BodyValue> }
  | { readonly kind: 'stream'; readonly value: readonly BodyValue[] }
  | { readonly kind: 'empty'; readonly value: undefined };

/** The headers that a sender can set either on a message or in the options of a send. */
export interface CommonHeaders {
  /** Default: a new unique id that starts with `ID:`. */
  readonly messageId?: string | undefined;
  /** Links a message to another, as a reply to its request. Default: none. */
  readonly correlationId?: string | undefined;
  /** The application's name for this kind of message (JMSType). */
  readonly type?: string | undefined;
  /** From 0 to 9, the most urgent. Default 4. */
  readonly priority?: number | undefined;
  /** Whether the message survives a restart of the broker. Default true. */
  readonly persistent?: boolean | undefined;
  /** A listener handles the messages of one group in order (JMSXGroupID). On Kafka it is the record's key. */
  readonly groupId?: string | undefined;
  /** The message's place in its group, from 1 (JMSXGroupSeq). */
  readonly groupSequence?: number | undefined;
  /** The body's media type, such as `application/json`. */
  readonly contentType?: string | undefined;
}

/** Points in time, as milliseconds since the epoch. */
interface TimeHeaders {
  /** When the message was sent. Default: the moment of sending. */
  readonly timestamp?: number | undefined;
  /** When the broker may discard the message. Default: never. */
  readonly expiration?: number | undefined;
  /** The earliest moment of delivery. Default: at once. */
  readonly deliveryTime?: number | undefined;
}

/** Headers that may be given in more than one form. */
export interface HeaderInputs {
  /** Where a reply is to go. Default: nowhere. */
  readonly replyTo?: Destination | string | undefined;
  /** The application's own values. A property that is set to undefined is left out. */
  readonly properties?: Readonly<Record<string, PropertyValue | TypedValue | undefined>>;
}

/** The headers that `textMessage()` and the other message factories accept. */
export interface MessageHeaders extends CommonHeaders, TimeHeaders, HeaderInputs {}

/** The wire types of those values whose type cannot be inferred. With them, a forwarded message stays exact. */
export interface WireTypes {
  /** The wire types of the properties. */
  readonly properties?: WireTypeTable;
  /** The wire types of the values in a map or stream body. */
  readonly entries?: WireTypeTable;
  /** Set when a bytes body holds a protocol's own encoding of something that JMS has no form for. */
  readonly body?: WireType;
}

/** Where a message is on a broker that keeps a log, as Kafka does. */
export interface LogPosition {
  readonly partition: number;
  readonly offset: number;
}

/** A message, as immutable data. To change one, spread it into a new object. Its position is set on receipt. */
export interface Message extends CommonHeaders, TimeHeaders, Partial<LogPosition> {
  readonly body: MessageBody;
  readonly properties: Readonly<Record<string, PropertyValue>>;
  /** Where the sender wants a reply. */
  readonly replyTo?: Destination;
  /** Keep this field when you copy a message, so that its values keep their Java types. */
  readonly wireTypes?: WireTypes;
  /** Set on receipt. */
  readonly destination?: Destination;
  /**
   * The destination from which the broker moved the message, for example to its dead-letter queue. It is set on
   * receipt, if the broker reports it.
   */
  readonly originalDestination?: Destination;
  /** Set on receipt. */
  readonly redelivered?: boolean;
  /** Set on receipt. */
  readonly deliveryCount?: number;
  /** @internal Set by the send option of this name, or by `asOnlyCopy()`. An outbox stores it, and no broker does. */
  readonly mandatory?: true | 'whereSupported';
  /** @internal Set by the send option `partition`, unlike the `partition` of a received message. An outbox stores it. */
  readonly targetPartition?: number;
}

/** A message that came from a broker. */
export interface ReceivedMessage extends Message {
  readonly priority: number;
  readonly persistent: boolean;
  /** The destination from which the message was received. */
  readonly destination: Destination;
  /** Whether the message may have been delivered before. */
  readonly redelivered: boolean;
  /** How often the message has been delivered. The first delivery counts as 1. */
  readonly deliveryCount: number;
}

/** A queue or a topic. Senders give it an `Input`; receivers get an `Output`. */
export interface Destination<Input = unknown, Output = Input> extends DestinationOptions<Input, Output> {
  readonly kind: 'queue' | 'topic';
  readonly name: string;
  /** Set on a destination that lives only as long as the connection that created it. */
  readonly temporary?: boolean;
  /** @internal The queues and topics of a `composite()`. Its `name` then only describes them. */
  readonly members?: readonly Destination[];
}

/** The options of `queue()` and `topic()`. */
export interface DestinationOptions<Input = unknown, Output = Input> {
  /** Any Standard Schema validator. It checks each payload on sending and on receipt. */
  readonly schema?: StandardSchemaV1<Input, Output>;
  /** Replaces the client's converter for this destination. */
  readonly converter?: MessageConverter;
  /** The `type` header of what is sent to this destination, and the type that its listeners take. Default: none. */
  readonly type?: string;
}

/** Turns payloads into messages and back. */
export interface MessageConverter<Payload = unknown> {
  /** If this method throws, the send fails with `CONVERSION_FAILED`. */
  toMessage(payload: Payload): Message | Promise<Message>;
  /** If this method throws, the message is dead-lettered. */
  fromMessage(message: Message): Payload | Promise<Payload>;
}

export const DEFAULT_PRIORITY = 4;

const BODY_KINDS: readonly unknown[] = ['text', 'bytes', 'map', 'stream', 'empty'];

/** Recognizes a message by its shape, so that a spread copy of a message passes too. */
export const isMessage = (value: unknown): value is Message =>
  isObject(value) && isObject(value.body) && BODY_KINDS.includes(value.body.kind) && isObject(value.properties);

export const describeMessage = ({ messageId }: Message): string =>
  messageId === undefined ? 'a message' : `message ${quote(messageId)}`;
