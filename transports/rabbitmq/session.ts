import {
  JmsError,
  SendError,
  beforeSending,
  ignoreError,
  isDelayed,
  logIgnored,
  type Deadline,
  type Delivery,
  type Destination,
  type OutgoingMessage,
  type SubscribeOptions,
  type TransportSession,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { encodeMessage } from './codec.js';
import { delayRouteFor } from './delays.js';
import type { ConnectionContext } from './connection-context.js';
import type { Outgoing, Publisher } from './publisher.js';
import { decoderFor } from './delivery-decoder.js';
import { isDirectReplyTo, type Route } from './routes.js';
import { openSourceQueue } from './source-queue.js';
import { RabbitSubscription, type RabbitDelivery } from './subscription.js';
import { TransactionDestinations } from './transaction-destinations.js';
import type { TransactedChannel } from './transacted-channel.js';

export class RabbitSession implements TransportSession {
  readonly #context: ConnectionContext;
  readonly #publisher: Publisher;
  readonly #transaction: TransactedChannel | undefined;
  /** The queues that this transaction has checked. The broker would report a missing one only after the commit. */
  readonly #checked = new Set<string>();
  readonly #destinations: TransactionDestinations;
  readonly #subscriptions = new Set<RabbitSubscription>();
  /** How many sends wait for their route to be checked. Later sends queue behind them, which keeps the order. */
  #preparing = 0;
  #hasSubscribed = false;

  constructor(context: ConnectionContext, publisher: Publisher, transaction: TransactedChannel | undefined) {
    this.#context = context;
    this.#publisher = publisher;
    this.#transaction = transaction;
    this.#destinations = new TransactionDestinations(context.consuming.topology);
  }

  async send(destination: Destination, message: OutgoingMessage, deadline: Deadline): Promise<void> {
    const { routes, consuming, origin } = this.#context;
    const route = routes.forSending(destination);
    const delay = isDelayed(message) ? (message.deliveryTime ?? 0) - Date.now() : undefined;
    const delayRoute = delay === undefined ? undefined : delayRouteFor(route, delay, consuming.topology);
    const { content, properties } = encodeMessage(
      message,
      routes,
      destination.kind === 'topic' ? origin : undefined,
      delayRoute?.headers,
    );
    const outgoing: Outgoing = {
      exchange: delayRoute?.exchange ?? route.exchange,
      routingKey: route.routingKey,
      mandatory: destination.kind === 'queue' && !isDirectReplyTo(route),
      content,
      properties,
    };
    // A refusal would close the transaction's channel, and a full queue would drop the dead letter while the commit
    // acknowledges its message. So a listener's dead letter is confirmed outside the transaction, before the commit.
    const isOwnDeadLetter = message.properties.jmskitFailureListener !== undefined && this.#isFromListener(message);
    const transaction = isOwnDeadLetter ? undefined : this.#transaction;
    if (transaction) {
      if (this.#isNewToTransaction(route)) consuming.topology.forget(route);
      this.#destinations.add(outgoing, destination.temporary === true);
    }
    // A temporary queue is not checked where a `basic.return` would report its absence, because checking another
    // connection's exclusive queue writes an error to the broker's log.
    const needsCheck =
      !(destination.temporary && outgoing.mandatory) || delayRoute !== undefined || transaction !== undefined;
    for (let isFirstTry = true; ; isFirstTry = false) {
      try {
        if (needsCheck && (this.#preparing > 0 || !consuming.topology.isPrepared(route))) {
          this.#preparing++;
          try {
            await beforeSending(deadline, this.#prepare(route, destination.temporary === true));
          } finally {
            this.#preparing--;
          }
        }
        if (delayRoute !== undefined) await beforeSending(deadline, delayRoute.prepare());
        if (isOwnDeadLetter) await this.#context.deadLetters.publish(outgoing, deadline);
        else await this.#context.sendWindow.send(deadline, () => (transaction ?? this.#publisher).publish(outgoing));
        return;
      } catch (error) {
        // The destination was deleted after it was cached, so it is looked up again.
        if (!(error instanceof SendError && error.code === 'NOT_FOUND')) throw error;
        consuming.topology.forget(route);
        if (!isFirstTry || !needsCheck || error.outcome === 'unknown') throw error;
      }
    }
  }

  async subscribe(options: SubscribeOptions): Promise<TransportSubscription> {
    const context = this.#context;
    // A temporary queue can be read only by the connection that declared it.
    const isTemporaryQueue = options.destination.kind === 'queue' && options.destination.temporary;
    const transaction = isTemporaryQueue ? undefined : this.#transaction;
    const { socket, topology } = transaction ? context.publishing : context.consuming;
    const source = await openSourceQueue(context, topology, options);
    const channel =
      transaction?.channel ??
      (await socket.openChannel().catch(async (error: unknown) => {
        await source.release();
        throw error;
      }));
    const release = () => {
      this.#subscriptions.delete(subscription);
      context.openSubscriptions.delete(subscription);
      return source.release();
    };
    // A transacted listener that does not prefetch states no concurrency, so it looks like any transacted consumer.
    const mayBeListener = options.concurrency !== undefined || transaction !== undefined;
    const monitor = mayBeListener && source.isDurable ? context.createMonitor(source.queue) : undefined;
    const parts = {
      channel,
      transaction,
      monitor,
      source: { ...source, release },
      decode: decoderFor(context, options),
    };
    const subscription: RabbitSubscription = new RabbitSubscription(parts, options);
    this.#subscriptions.add(subscription);
    context.openSubscriptions.add(subscription);
    this.#hasSubscribed = true;
    try {
      await subscription.start();
    } catch (error) {
      await subscription.close().catch(ignoreError('closing a subscription that failed to start'));
      throw error;
    }
    if (transaction === undefined) void channel.ended.then((reason) => subscription.fail(reason));
    return subscription;
  }

  browse(): never {
    throw new JmsError('ILLEGAL_STATE', 'RabbitMQ cannot browse.');
  }

  async commit(received: readonly Delivery[]): Promise<void> {
    const deliveries = received as readonly RabbitDelivery[];
    const enlisted = deliveries.filter(({ channel }) => channel === this.#transaction?.channel);
    const sendsFirst = enlisted.length > 0 && !(await this.#destinations.areAllClassic());
    this.#forgetSends();
    if (!deliveries.every((delivery) => delivery.isLive())) {
      await this.#transaction?.rollback();
      await Promise.all(deliveries.map((delivery) => delivery.requeue()));
      throw new JmsError(
        'TRANSACTION_ROLLED_BACK',
        'The transaction was rolled back, as one of its consumers was lost.',
      );
    }
    for (const delivery of enlisted) delivery.markSettled();
    await this.#transaction?.commit(
      enlisted.map(({ raw }) => raw),
      sendsFirst,
    );
    // Messages on a temporary queue do not survive a failure, so they are acknowledged outside the transaction.
    const outsideTransaction = deliveries.filter(({ channel }) => channel !== this.#transaction?.channel);
    for (const delivery of outsideTransaction) {
      try {
        await delivery.accept();
      } catch (error) {
        logIgnored('acknowledging a message of a temporary queue', error);
      }
    }
  }

  async rollback(): Promise<void> {
    this.#forgetSends();
    await this.#transaction?.rollback();
  }

  async close(): Promise<void> {
    await this.#transaction?.channel.close();
    const closing = Array.from(this.#subscriptions, (subscription) => subscription.close());
    await Promise.all(closing.map((closed) => closed.catch(ignoreError('closing a subscription'))));
  }

  async #prepare(route: Route, isTemporary: boolean): Promise<void> {
    await this.#context.consuming.topology.prepare(route, isTemporary);
    // The queue types are looked up before the commit, while a lost connection still means a certain rollback.
    if (this.#transaction && this.#hasSubscribed) await this.#destinations.areAllClassic();
  }

  /**
   * Whether a listener has just made this dead letter. One that the application has received and is forwarding is an
   * ordinary send, which keeps its order and its place in the transaction.
   */
  #isFromListener(deadLetter: OutgoingMessage): boolean {
    const subscriptions = [...(this.#transaction ? this.#subscriptions : this.#context.openSubscriptions)];
    return (
      subscriptions.some((subscription) => subscription.consumesOriginOf(deadLetter)) &&
      !subscriptions.some((subscription) => subscription.hasReceived(deadLetter))
    );
  }

  #forgetSends(): void {
    this.#checked.clear();
    this.#destinations.clear();
  }

  #isNewToTransaction({ exchange, routingKey }: Route): boolean {
    if (exchange !== '' || this.#checked.has(routingKey)) return false;
    this.#checked.add(routingKey);
    return true;
  }
}
