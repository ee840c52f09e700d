import type { Message as RabbitMessage } from 'amqplib';
import {
  addressOf,
  compileSelector,
  type ReceivedMessage,
  type SubscribeOptions,
} from '../../src/transport/toolkit.js';
import { decodeMessage } from './codec.js';
import { exchangeSentTo } from './delays.js';
import type { Peer } from './peer.js';
import { matchesPattern } from './routes.js';

/** Decodes a subscription's messages, and does the filtering that RabbitMQ cannot. Undefined is a message to drop. */
export function readerFor(peer: Peer, options: SubscribeOptions): (raw: RabbitMessage) => ReceivedMessage | undefined {
  const { routes } = peer;
  const subscribed = addressOf(options.destination);
  const pattern = routes.of(options.destination);
  const matches = compileSelector(options.selector ?? '');
  const isMatch = ({ fields, properties }: RabbitMessage) =>
    [fields.routingKey, properties.headers?.CC as unknown]
      .flat()
      .some((key) => typeof key === 'string' && matchesPattern(pattern.routingKey, key));
  return (raw) => {
    const route = {
      exchange: exchangeSentTo(raw.fields.exchange, raw.properties.headers ?? {}),
      routingKey: raw.fields.routingKey,
    };
    const isPublished = subscribed.kind === 'topic' && route.exchange === pattern.exchange;
    // A durable subscription that has moved to another topic is still bound to the old one.
    const isStale = options.subscription?.durable === true && isPublished && routes.isTopic(route) && !isMatch(raw);
    const destination = isPublished ? routes.destinationAt(route) : subscribed;
    const { message, origin, hasExpired } = decodeMessage(raw, destination, routes);
    const isLocal = options.noLocal && origin === peer.origin;
    return isStale || hasExpired || isLocal || !matches(message) ? undefined : message;
  };
}
