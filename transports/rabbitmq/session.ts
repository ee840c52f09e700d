import {
  JmsError,
  SendError,
  beforeSending,
  ignore,
  isDelayed,
  type Deadline,
  type Delivery,
  type Destination,
  type OutgoingMessage,
  type SubscribeOptions,
  type TransportSession,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { encodeMessage } from './codec.js';
import { detourFor } from './delays.js';
import type { Peer } from './peer.js';
import type { Outgoing, Publisher } from './publisher.js';
import { readerFor } from './reader.js';
import { isDirectReplyTo, type Route } from './routes.js';
import { openSource } from './source.js';
import { RabbitSubscription, type RabbitDelivery } from './subscription.js';
import { Targets } from './targets.js';
import type { TransactedChannel } from './transaction.js';

export class RabbitSession implements TransportSession {
  readonly #peer: Peer;
  readonly #publisher: Publisher;
  readonly #transaction: TransactedChannel | undefined;
  /** The queues that this transaction has checked. The broker would report a missing one only after the commit. */
  readonly #checked = new Set<string>();
  readonly #targets: Targets;
  readonly #subscriptions = new Set<RabbitSubscription>();
  /** No send may overtake one that waits for its route. */
  #preparing = 0;
  #hasSubscribed = false;

  constructor(peer: Peer, publisher: Publisher, transaction: TransactedChannel | undefined) {
    this.#peer = peer;
    this.#publisher = publisher;
    this.#transaction = transaction;
    this.#targets = new Targets(peer.consuming.topology);
  }

  async send(destination: Destination, message: OutgoingMessage, deadline: Deadline): Promise<void> {
    const { routes, consuming, origin } = this.#peer;
    const route = routes.forSending(destination);
    const delay = isDelayed(message) ? (message.deliveryTime ?? 0) - Date.now() : undefined;
    const detour = delay === undefined ? undefined : detourFor(route, delay, consuming.topology);
    const { content, properties } = encodeMessage(
      message,
      routes,
      destination.kind === 'topic' ? origin : undefined,
      detour?.headers,
    );
    const outgoing: Outgoing = {
      exchange: detour?.exchange ?? route.exchange,
      routingKey: route.routingKey,
      mandatory: destination.kind === 'queue' && !isDirectReplyTo(route),
      content,
      properties,
    };
    if (this.#isNewToTransaction(route)) consuming.topology.forget(route);
    if (this.#transaction) this.#targets.add(outgoing, destination.temporary === true);
    // Asking for another connection's temporary queue is an error in the broker's log, and a return tells as much.
    const needsCheck =
      !(destination.temporary && outgoing.mandatory) || detour !== undefined || this.#transaction !== undefined;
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
        if (detour !== undefined) await beforeSending(deadline, detour.prepare());
        await this.#peer.sendWindow.send(deadline, () => (this.#transaction ?? this.#publisher).publish(outgoing));
        return;
      } catch (error) {
        // What we knew of was deleted meanwhile.
        if (!(error instanceof SendError && error.code === 'NOT_FOUND')) throw error;
        consuming.topology.forget(route);
        if (!isFirstTry || !needsCheck || error.outcome === 'unknown') throw error;
      }
    }
  }

  async subscribe(options: SubscribeOptions): Promise<TransportSubscription> {
    const peer = this.#peer;
    // A temporary queue can be read only by the connection that declared it.
    const isTemporaryQueue = options.destination.kind === 'queue' && options.destination.temporary;
    const transaction = isTemporaryQueue ? undefined : this.#transaction;
    const { link, topology } = transaction ? peer.publishing : peer.consuming;
    const source = await openSource(peer, topology, options);
    const channel =
      transaction?.channel ??
      (await link.openChannel().catch(async (error: unknown) => {
        await source.release();
        throw error;
      }));
    const release = () => (this.#subscriptions.delete(subscription), source.release());
    const parts = { channel, transaction, source: { ...source, release }, read: readerFor(peer, options) };
    const subscription: RabbitSubscription = new RabbitSubscription(parts, options);
    this.#subscriptions.add(subscription);
    this.#hasSubscribed = true;
    try {
      await subscription.start();
    } catch (error) {
      await subscription.close().catch(ignore);
      throw error;
    }
    if (transaction === undefined) void channel.ended.then((reason) => subscription.lose(reason));
    return subscription;
  }

  browse(): never {
    throw new JmsError('ILLEGAL_STATE', 'RabbitMQ cannot browse.');
  }

  async commit(received: readonly Delivery[]): Promise<void> {
    const deliveries = received as readonly RabbitDelivery[];
    const enlisted = deliveries.filter(({ channel }) => channel === this.#transaction?.channel);
    const sendsFirst = enlisted.length > 0 && !(await this.#targets.areAllClassic());
    this.#forgetSends();
    if (!deliveries.every((delivery) => delivery.isLive())) {
      await this.#transaction?.rollback();
      await Promise.all(deliveries.map((delivery) => delivery.giveBack()));
      throw new JmsError(
        'TRANSACTION_ROLLED_BACK',
        'The transaction was rolled back, as one of its consumers was lost.',
      );
    }
    for (const delivery of enlisted) delivery.take();
    await this.#transaction?.commit(
      enlisted.map(({ raw }) => raw),
      sendsFirst,
    );
    // What a temporary queue holds does not outlast a failure, so it needs no place in the transaction.
    const apart = deliveries.filter(({ channel }) => channel !== this.#transaction?.channel);
    await Promise.allSettled(apart.map(async (delivery) => delivery.accept()));
  }

  async rollback(): Promise<void> {
    this.#forgetSends();
    await this.#transaction?.rollback();
  }

  async close(): Promise<void> {
    await this.#transaction?.channel.close();
    await Promise.all(Array.from(this.#subscriptions, (subscription) => subscription.close().catch(ignore)));
  }

  async #prepare(route: Route, isTemporary: boolean): Promise<void> {
    await this.#peer.consuming.topology.prepare(route, isTemporary);
    // Asked now, where a lost connection is still a sure rollback.
    if (this.#transaction && this.#hasSubscribed) await this.#targets.areAllClassic();
  }

  #forgetSends(): void {
    this.#checked.clear();
    this.#targets.clear();
  }

  #isNewToTransaction({ exchange, routingKey }: Route): boolean {
    if (this.#transaction === undefined || exchange !== '' || this.#checked.has(routingKey)) return false;
    this.#checked.add(routingKey);
    return true;
  }
}
