import {
  describeDestination,
  invalidArgument,
  logIgnored,
  quote,
  refusedExcept,
  type Destination,
} from '../../../src/transport/toolkit.js';
import { EMULATED_TEMPORARY_PREFIX, isEmulatedTemporary } from './artemis.js';
import type { Dialect } from './dialect.js';

/** AMQP 0-9-1 allows no more bytes in a name, or in a property such as the correlation id. */
const MAX_SHORT_STRING = 255;
const MAX_PREFETCH = 65_535;

const TOPIC_EXCHANGE = 'amq.topic';
const WILDCARD = /(?:^|\.)[*#](?:\.|$)/;
const TEMPORARY = /^(?:jmskit\.temp\.|amq\.gen-|amq\.rabbitmq\.reply-to\.)/;

export const isShortString = (text: string): boolean =>
  text.length * 3 <= MAX_SHORT_STRING || Buffer.byteLength(text) <= MAX_SHORT_STRING;

/** RabbitMQ splits an address at each slash, and reads `%2F` as a slash. It has no escape for the percent sign. */
function segmentOf(text: string, destination: Destination): string {
  const problem = text.includes('%2F')
    ? `holds ${quote('%2F')}, which RabbitMQ's STOMP reads as a slash`
    : !isShortString(text) && `is longer than the ${MAX_SHORT_STRING} bytes that RabbitMQ allows`;
  if (problem) throw invalidArgument(`The name of the ${describeDestination(destination)} ${problem}. Choose another.`);
  return text.replaceAll('/', '%2F');
}

/** This address reaches a queue without declaring it, so it works whatever arguments the queue has. */
export const existingQueueAddress = (queue: Destination): string => `/amq/queue/${segmentOf(queue.name, queue)}`;

/** The first use of this address on a socket declares a durable queue without arguments. */
export const declaringQueueAddress = (queue: Destination): string => `/queue/${segmentOf(queue.name, queue)}`;

/** A topic named `/exchanges/exchange/key` stands for that exchange and routing key, as it does over AMQP 0-9-1. */
function topicAddress(topic: Destination): string {
  const parts = /^\/exchanges\/([^/]+)(?:\/(.+))?$/s.exec(topic.name)?.slice(1);
  if (parts === undefined) return `/topic/${segmentOf(topic.name, topic)}`;
  const [exchange = '', key = ''] = parts.map((part: string | undefined) =>
    segmentOf(decoded(part ?? '', topic), topic),
  );
  return `/exchange/${exchange}/${key}`;
}

function decoded(part: string, topic: Destination): string {
  try {
    return decodeURIComponent(part);
  } catch (error) {
    logIgnored('decoding the name of a topic', error);
    throw invalidArgument(`The name of the ${describeDestination(topic)} has a % that begins no escape.`);
  }
}

const addressOf = (destination: Destination) =>
  destination.kind === 'queue' ? existingQueueAddress(destination) : topicAddress(destination);

function named(kind: Destination['kind'], name: string): Destination {
  return Object.freeze(TEMPORARY.test(name) ? { kind, name, temporary: true } : { kind, name });
}

function routedBy(exchange: string, key: string): Destination {
  if (exchange === '') return named('queue', key);
  if (exchange === TOPIC_EXCHANGE) return named('topic', key);
  const escaped = [exchange, key].filter(Boolean).map((part) => part.replaceAll(/[%/]|^\s|\s$/g, encodeURIComponent));
  return named('topic', `/exchanges/${escaped.join('/')}`);
}

/** RabbitMQ puts `/reply-queue/` before the reply address of an AMQP client: a queue's name, or `exchange/key`. */
function destinationAt(address: string): Destination {
  const [, type = '', rest = address] = /^\/(exchange|topic|queue|amq\/queue|reply-queue)\/(.*)$/s.exec(address) ?? [];
  const unescape = (text: string) => text.replaceAll('%2F', '/');
  const slash = rest.indexOf('/');
  if (type === 'topic') return named('topic', unescape(rest));
  if (type === 'exchange')
    return slash < 0
      ? routedBy(unescape(rest), '')
      : routedBy(unescape(rest.slice(0, slash)), unescape(rest.slice(slash + 1)));
  if (type !== 'reply-queue') return named('queue', unescape(rest));
  return slash < 0 || TEMPORARY.test(rest)
    ? named('queue', rest)
    : routedBy(rest.slice(0, slash), rest.slice(slash + 1));
}

/** The subscription behind a temporary queue has a queue of that name, so that any client can reply to it. */
const isTemporaryQueueSource = (topic: Destination) =>
  isEmulatedTemporary(topic) && !topic.name.startsWith(`${EMULATED_TEMPORARY_PREFIX}topic.`);

export const rabbitmq: Dialect = {
  broker: 'RabbitMQ',
  traits: {
    checkSendName: addressOf,
    managementApi: 'rabbitmq',
    countsCleanStops: true,
    canReject: true,
    canRequeue: true,
    emptiesJavaBodies: false,
    hidesUnroutable: true,
  },
  capabilities: refusedExcept({
    durableSubscriptions: 'emulated',
    expiry: 'native',
    groups: 'emulated',
    noLocal: 'emulated',
    sharedDurableSubscriptions: 'emulated',
    temporaryDestinations: 'emulated',
  }),
  framing: {},
  ownHeaders:
    /^(?:amqp-message-id|app-id|content-encoding|expiration|user-id|B?CC|x-(?:delivery-count|(?:first|last)-death-\w+))$/,
  groupHeaders: ['JMSXGroupID', 'JMSXGroupSeq'],
  quirks: { isRabbitmq: true, disconnectsOnError: true, sharesDurables: true, hidesBodyKind: true },

  addressHeaders(destination, command) {
    const address = ['destination', addressOf(destination)] as const;
    if (destination.kind === 'queue') return [address];
    if (command === 'SUBSCRIBE') {
      const queueName = isTemporaryQueueSource(destination) ? destination.name : undefined;
      return [address, ['exclusive', true], ['x-queue-name', queueName]];
    }
    if (address[1].startsWith('/exchange/') || !WILDCARD.test(destination.name)) return [address];
    throw invalidArgument(`The ${describeDestination(destination)} has a wildcard, which is for subscribing only.`);
  },

  sourceReaderFor: ({ kind, name }) =>
    kind === 'topic' && (WILDCARD.test(name) || name.startsWith('/exchanges/')) ? destinationAt : undefined,

  // A bare name is the form that AMQP clients read.
  toReplyAddress: (destination) =>
    destination.kind === 'queue' && !destination.name.includes('/')
      ? segmentOf(destination.name, destination)
      : addressOf(destination),
  fromReplyAddress: destinationAt,

  originOf(headers) {
    const queue = headers.get('x-last-death-queue') ?? headers.get('x-first-death-queue');
    return queue === undefined ? undefined : named('queue', queue);
  },

  selectorFor: (selector) => selector,

  windowFor(wanted) {
    const messages = Math.min(wanted, MAX_PREFETCH);
    return { headers: [['prefetch-count', messages]], isFull: (unacked) => unacked >= messages };
  },
};
