import { getOwn } from '../../support/objects.js';
import { DEFAULT_PRIORITY, type Message } from '../message.js';
import { javaTypeOf } from '../values.js';
import { Float, type Numeric } from './numeric.js';

/** What an expression evaluates to. Null is SQL's unknown. */
export type Value = string | boolean | Numeric | null;

/** The type of an expression as far as it is known without a message. A property can have any type. */
export type StaticType = 'string' | 'number' | 'boolean' | 'any';

export interface Identifier {
  readonly type: StaticType;
  readonly read: (message: Message) => Value;
}

const stringHeader = (read: (message: Message) => string | undefined): Identifier => ({
  type: 'string',
  read: (message) => read(message) ?? null,
});

const integerHeader = (read: (message: Message) => number): Identifier => ({
  type: 'number',
  read: (message) => BigInt(read(message)),
});

const HEADERS: Readonly<Record<string, Identifier>> = {
  JMSMessageID: stringHeader((message) => message.messageId),
  JMSCorrelationID: stringHeader((message) => message.correlationId),
  JMSType: stringHeader((message) => message.type),
  JMSDeliveryMode: stringHeader((message) => (message.persistent === false ? 'NON_PERSISTENT' : 'PERSISTENT')),
  JMSPriority: integerHeader((message) => message.priority ?? DEFAULT_PRIORITY),
  JMSTimestamp: integerHeader((message) => message.timestamp ?? 0),
  JMSExpiration: integerHeader((message) => message.expiration ?? 0),
  JMSXGroupID: stringHeader((message) => message.groupId),
  JMSXGroupSeq: integerHeader((message) => message.groupSequence ?? 0),
  JMSXDeliveryCount: integerHeader((message) => message.deliveryCount ?? 1),
};

const FORBIDDEN_HEADERS = ['JMSDestination', 'JMSReplyTo', 'JMSRedelivered', 'JMSDeliveryTime'];

/** Returns undefined for a header that JMS does not allow in selectors. */
export function identifierNamed(name: string): Identifier | undefined {
  if (FORBIDDEN_HEADERS.includes(name)) return undefined;
  return getOwn(HEADERS, name) ?? { type: 'any', read: (message) => readProperty(message, name) };
}

function readProperty(message: Message, name: string): Value {
  const value = getOwn(message.properties, name) ?? null;
  if (typeof value !== 'number') return value;
  const type = javaTypeOf(value, getOwn(message.wireTypes?.properties, name));
  if (type === 'double') return value;
  return type === 'float' ? new Float(value) : BigInt(value);
}
