import '../../src/transport/require-check.js';
import { arrivalOf, checkValue, is, messageRule } from '../../src/transport/toolkit.js';
import type { Message, PublishInfo, Transport } from '../../src/transport/port.js';
import { RabbitConnection } from './connection.js';
import type { RabbitmqOptions } from './options.js';
import { exchangeTopicName } from './routes.js';
import { settingsOf, shortString } from './settings.js';

export type { PublishInfo };
export type { BindingOptions, ExchangeOptions, QueueOptions, RabbitmqOptions } from './options.js';

/** RabbitMQ over AMQP 0-9-1: the transport of `rabbitmq://` and `rabbitmq+ssl://` URLs. */
export function rabbitmq(options: RabbitmqOptions = {}): Transport {
  const settings = settingsOf(options);
  return { connect: (login, deadline) => RabbitConnection.open(settings, login, deadline) };
}

/** The name of the topic that stands for an exchange and a routing key, as in `topic(exchange('orders', 'eu'))`. */
export function exchange(name: string, routingKey = ''): string {
  checkValue('The name of an exchange', name, is.name);
  checkValue('A routing key', routingKey, shortString);
  return exchangeTopicName({ exchange: name, routingKey });
}

/**
 * The exchange, routing key and `user-id` with which a received message was published. For a dead letter, a retry or a
 * replay they are those of the original. Returns undefined for a message that did not come through this transport.
 */
export function publishInfoOf(message: Message): PublishInfo | undefined {
  checkValue('The argument of publishInfoOf()', message, messageRule);
  const info = arrivalOf(message)?.publishInfo;
  return info && Object.freeze(info);
}
