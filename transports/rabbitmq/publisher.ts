import type { Channel, ConfirmChannel, Message as RabbitMessage } from 'amqplib';
import {
  isError,
  JmsError,
  SendError,
  hasCode,
  invalidArgument,
  quote,
  reasonOf,
} from '../../src/transport/toolkit.js';
import { publish } from './amqplib-internals.js';
import type { RabbitChannel } from './channel.js';
import type { EncodedMessage } from './codec.js';
import type { AmqpSocket } from './amqp-socket.js';
import { isTemporaryQueue, type Route } from './routes.js';

/** A message to publish. With `mandatory`, the broker returns it if no queue takes it. */
export interface Outgoing extends EncodedMessage, Route {
  readonly mandatory: boolean;
}

interface Unconfirmed {
  readonly outgoing: Outgoing;
  wasReturned?: boolean;
}

export function publishOn(channel: Channel, outgoing: Outgoing, onConfirm?: (error: unknown) => void): void {
  try {
    publish(channel, outgoing, onConfirm);
  } catch (error) {
    if (!isError(error) || !['RangeError', 'TypeError'].includes(error.name)) throw error;
    throw invalidArgument(`The message's headers cannot be sent; RabbitMQ's may take 64 KiB. ${reasonOf(error)}.`);
  }
}

export function unroutable({ exchange, routingKey }: Route): JmsError {
  if (exchange === '')
    return new JmsError('NOT_FOUND', `There is no queue ${quote(routingKey)}. Check the name, or declare it first.`);
  const problem = `No binding of the exchange ${quote(exchange)} matches the routing key ${quote(routingKey)}`;
  return new JmsError('NOT_FOUND', `${problem}, so no queue took the message. Bind a queue, or subscribe first.`);
}

/** Publishes with confirms. A refusal closes the channel, and the next send opens another. */
export class Publisher {
  readonly #socket: AmqpSocket;
  readonly #prepare: ((channel: RabbitChannel) => Promise<void>) | undefined;
  #opening: Promise<ConfirmTracker> | undefined;
  #tracker: ConfirmTracker | undefined;
  /** How many sends wait for the channel to open. Later sends queue behind them, which keeps the order. */
  #waiting = 0;

  /** `prepare` is called with each new channel, before anything is published on it. */
  constructor(socket: AmqpSocket, prepare?: (channel: RabbitChannel) => Promise<void>) {
    this.#socket = socket;
    this.#prepare = prepare;
  }

  publish(outgoing: Outgoing): Promise<void> {
    const tracker = this.#waiting === 0 ? this.#tracker : undefined;
    return tracker?.channel.isOpen ? tracker.publish(outgoing) : this.#publishWhenOpen(outgoing);
  }

  async #publishWhenOpen(outgoing: Outgoing): Promise<void> {
    this.#opening ??= this.#open();
    const opening = this.#opening;
    this.#waiting++;
    try {
      this.#tracker = await opening;
    } catch (error) {
      this.#opening = undefined;
      throw new SendError('failed', error as JmsError);
    } finally {
      this.#waiting--;
    }
    if (this.#tracker.channel.isOpen) return this.#tracker.publish(outgoing);
    if (this.#opening === opening) this.#opening = undefined;
    return this.#publishWhenOpen(outgoing);
  }

  async #open(): Promise<ConfirmTracker> {
    const channel = await this.#socket.openConfirmChannel();
    await this.#prepare?.(channel);
    return new ConfirmTracker(channel);
  }
}

/** Matches the broker's confirms and returns to the messages that were published on one channel. */
class ConfirmTracker {
  readonly channel: RabbitChannel<ConfirmChannel>;
  /** The messages that await their confirm, in the order of publishing. */
  readonly #unconfirmed = new Set<Unconfirmed>();

  constructor(channel: RabbitChannel<ConfirmChannel>) {
    this.channel = channel;
    // A `basic.return` arrives before the confirm and has no delivery tag, so it is matched by route and message id.
    channel.raw.on('return', ({ fields, properties }: RabbitMessage) => {
      for (const entry of this.#unconfirmed) {
        const { exchange, routingKey, mandatory, properties: sent } = entry.outgoing;
        const isSameRoute = exchange === fields.exchange && routingKey === fields.routingKey;
        if (!mandatory || entry.wasReturned || !isSameRoute || sent.messageId !== properties.messageId) continue;
        entry.wasReturned = true;
        return;
      }
    });
  }

  publish(outgoing: Outgoing): Promise<void> {
    return new Promise((resolve, reject) => {
      const entry: Unconfirmed = { outgoing };
      publishOn(this.channel.raw, outgoing, (error) => {
        if (!this.channel.isOpen) {
          void this.channel.ended.then((reason) => reject(this.#interrupted(reason)));
          return;
        }
        this.#unconfirmed.delete(entry);
        if (entry.wasReturned) reject(new SendError('failed', unroutable(outgoing)));
        else if (error) reject(nackError(outgoing));
        else resolve();
      });
      this.#unconfirmed.add(entry);
    });
  }

  /** The broker does not say which message closed the channel, so the outcome is certain only if there was one. */
  #interrupted(reason: JmsError): SendError {
    const isRefusal = !hasCode(reason, 'CONNECTION_LOST') && !hasCode(reason, 'CLOSED');
    return new SendError(isRefusal && this.#unconfirmed.size === 1 ? 'failed' : 'unknown', reason);
  }
}

/**
 * The outcome of a `basic.nack` is unknown: a full queue has not taken the message, but one that went down may have.
 * RabbitMQ 4 keeps listing the temporary queue of a lost node, although that has ended with its connection.
 */
function nackError(route: Route): SendError {
  const cause = isTemporaryQueue(route)
    ? new JmsError('NOT_FOUND', `The temporary queue ${quote(route.routingKey)} is unavailable. Its node may be down.`)
    : new JmsError('LIMIT_EXCEEDED', 'A queue refused the message: it is full or unavailable. Try again later.');
  return new SendError('unknown', cause);
}
