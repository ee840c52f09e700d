// AMQP has no method that asks for a permission or a queue's type. Each probe therefore makes a request that the broker
// is sure to refuse, after the checks of interest, and reads the refusal. Nothing is created and no message is touched.
import type { Channel } from 'amqplib';
import {
  JmsError,
  hasCode,
  noop,
  queueTypeInRefusal,
  quote,
  type RabbitQueueType,
} from '../../src/transport/toolkit.js';
import type { AmqpSocket } from './amqp-socket.js';
import { consume } from './amqplib-internals.js';
import { isPreconditionFailure } from './errors.js';
import type { Arguments } from './options.js';
import type { Route } from './routes.js';

/** How many bytes a refusal has besides the names of the queue and the virtual host. A comparison's also has a value. */
const REFUSAL_SIZES = { consuming: 115, comparing: 200 };

/** RabbitMQ 4.2 ends the connection when it has to shorten a refusal that has a character beyond ASCII. */
function survivesRefusal({ vhost }: AmqpSocket, queue: string, kind: keyof typeof REFUSAL_SIZES): boolean {
  const names = vhost + queue;
  const size = Buffer.byteLength(names);
  return size === names.length || size + REFUSAL_SIZES[kind] <= 255;
}

export const canCompare = (socket: AmqpSocket, queue: string): boolean => survivesRefusal(socket, queue, 'comparing');

/** Resolves with the text of the expected refusal, and rejects with any other. */
async function probe(
  socket: AmqpSocket,
  what: string,
  request: (channel: Channel) => Promise<unknown>,
  isExpected: (refusal: JmsError) => boolean,
): Promise<string> {
  const channel = await socket.openChannel();
  try {
    await channel.call(what, request);
    return '';
  } catch (error) {
    if (error instanceof JmsError && isExpected(error)) return error.message;
    throw error;
  } finally {
    await channel.close();
  }
}

/**
 * Rejects unless the queue exists and the user may consume from it, and resolves with the queue's type.
 * Only a stream takes an offset, and any other queue names its type when it refuses one. A stream refuses a consumer
 * that has no prefetch.
 */
export async function probeConsuming(
  socket: AmqpSocket,
  queue: string,
): Promise<{ readonly type: RabbitQueueType | undefined }> {
  const refusal = await probe(
    socket,
    `Could not consume from the queue ${quote(queue)}`,
    (channel) =>
      survivesRefusal(socket, queue, 'consuming')
        ? consume(channel, queue, noop, { arguments: { 'x-stream-offset': 'next' } })
        : channel.checkQueue(queue),
    isPreconditionFailure,
  );
  return { type: queueTypeInRefusal(refusal) };
}

/**
 * Resolves with undefined if a durable classic or quorum queue has exactly these arguments, and otherwise with the refusal.
 * Neither type compares the segment size of a stream, and its invalid value keeps a missing queue from being created.
 */
export async function probeArguments(
  socket: AmqpSocket,
  queue: string,
  args: Arguments,
): Promise<JmsError | undefined> {
  const channel = await socket.openChannel();
  const declaration = { arguments: { ...args, 'x-stream-max-segment-size-bytes': 'probe' } };
  try {
    await channel.call(`Could not compare the queue ${quote(queue)}`, (raw) => raw.assertQueue(queue, declaration));
    return undefined;
  } catch (error) {
    const isRefusal = hasCode(error, 'BROKER_REFUSED', 'NOT_AUTHORIZED', 'NOT_FOUND', 'IN_USE');
    if (isRefusal && error instanceof JmsError) return error;
    throw error;
  } finally {
    await channel.close();
  }
}

/**
 * Rejects unless the user may write to the exchange. Binding needs the same permission as publishing, and nothing can be
 * bound to the default exchange. A trial publish would block the socket during a resource alarm.
 */
export async function probeWriting(socket: AmqpSocket, what: string, exchange: string): Promise<void> {
  await probe(
    socket,
    what,
    (channel) => channel.bindExchange(exchange, '', ''),
    ({ message }) => message.includes('operation not permitted on the default exchange'),
  );
}

/** Rejects unless the user may declare the queue. No queue can have a time to live that is not a number. */
export async function probeDeclaring(socket: AmqpSocket, what: string, queue: string): Promise<void> {
  await probe(
    socket,
    what,
    (channel) =>
      channel.assertQueue(queue, { exclusive: true, durable: false, arguments: { 'x-message-ttl': 'probe' } }),
    isPreconditionFailure,
  );
}

/** Rejects unless the user may bind a queue of this name, which must not exist. */
export async function probeBinding(
  socket: AmqpSocket,
  what: string,
  missingQueue: string,
  route: Route,
): Promise<void> {
  await probe(
    socket,
    what,
    (channel) => channel.bindQueue(missingQueue, route.exchange, route.routingKey),
    ({ code }) => code === 'NOT_FOUND',
  );
}
