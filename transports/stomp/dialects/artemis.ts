import {
  ARTEMIS_TRAITS,
  ARTEMIS_NAME_SYNTAX,
  MESSAGE_ID_PROPERTY,
  coreSelectorDialect,
  nativeExcept,
  originOnArtemis,
  refuseSyntax,
  selectorOverText,
  type Destination,
} from '../../../src/transport/toolkit.js';
import { prefixed, type Dialect } from './dialect.js';

const BROKER = 'ActiveMQ Artemis';
const addresses = prefixed('queue://', 'topic://', 'temp-queue://', 'temp-topic://');

/** STOMP has no temporary queues here. Ours are topics with one subscription, and are told by this prefix. */
export const STAND_IN_PREFIX = 'jmskit.temp.';

const onTheBroker = (destination: Destination): Destination =>
  destination.temporary && destination.name.startsWith(STAND_IN_PREFIX)
    ? { ...destination, kind: 'topic' }
    : destination;

export const routingHeader = ({ kind }: Destination, command: string): [string, string] => [
  command === 'SEND' ? 'destination-type' : 'subscription-type',
  kind === 'queue' ? 'ANYCAST' : 'MULTICAST',
];

const FIELDS = new Map([
  ['JMSMessageID', [MESSAGE_ID_PROPERTY, 'JMSMessageID']],
  ['JMSXGroupSeq', ['_AMQ_GROUP_SEQUENCE']],
]);

export const artemis: Dialect = {
  broker: BROKER,
  traits: ARTEMIS_TRAITS,
  capabilities: nativeExcept({
    browsing: 'refused',
    mapMessages: 'refused',
    noLocal: 'emulated',
    sharedSubscriptions: 'refused',
    streamMessages: 'refused',
    temporaryDestinations: 'emulated',
    transactedReceives: 'refused',
  }),
  framing: {},
  ownHeaders:
    /^(?:_?_AMQ.*|AMQ_SCHEDULED_TIME|destination-type|ingress-timestamp|JMSXUserID|JMS_AMQP_.*|NATIVE_MESSAGE_ID|amqMessageId)$/,
  durableHeader: 'durable-subscription-name',
  duplicateHeader: '_AMQ_DUPL_ID',
  groupHeaders: ['_AMQ_GROUP_ID', '_AMQ_GROUP_SEQUENCE'],
  quirks: {
    disconnectsOnError: true,
    leaksTransactions: true,
    sharesDurables: true,
    hidesBodyKind: true,
    endsTextHeadWithLength: true,
  },

  addressHeaders(destination, command) {
    refuseSyntax(destination, ARTEMIS_NAME_SYNTAX, BROKER);
    return [['destination', destination.name], routingHeader(onTheBroker(destination), command)];
  },

  toReplyAddress: (destination) => addresses.toReplyAddress(onTheBroker(destination)),
  fromReplyAddress: addresses.fromReplyAddress,
  originOf: (headers) =>
    originOnArtemis(
      headers.get('_AMQ_ORIG_ADDRESS'),
      headers.get('_AMQ_ORIG_QUEUE'),
      headers.get('_AMQ_ORIG_ROUTING_TYPE'),
    ),
  // A message that the broker has diverted or moved keeps the header that it was sent with.
  isFromQueue: (headers) => headers.get('destination-type') === 'ANYCAST' && !headers.has('_AMQ_ORIG_ADDRESS'),

  selectorFor: (selector) =>
    `convert_string_expressions:${selectorOverText(selector, {
      broker: BROKER,
      convertsStrings: true,
      ...coreSelectorDialect('AMQ'),
      fieldsOf: (name) => (FIELDS.get(name) ?? [name]).map((field) => ({ name: field })),
    })}`,

  // It counts bytes, and sends for as long as any are left. 0 is one message at a time.
  windowFor(messages, size) {
    const bytes = Math.min((messages - 1) * size, 2 ** 30);
    return { headers: [['consumer-window-size', bytes]], isFull: (held, heldBytes) => held > 0 && heldBytes >= bytes };
  },
};
