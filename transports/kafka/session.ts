import {
  JmsError,
  SendError,
  beforeSending,
  closedError,
  type Deadline,
  type Delivery,
  type Destination,
  type LogPosition,
  type OutgoingMessage,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSession,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { checkName } from './cluster/topics.js';
import { encodeMessage } from './codec/message.js';
import { browse } from './consuming/browse.js';
import { KafkaSubscription } from './consuming/subscription.js';
import type { Peer } from './peer.js';
import type { Producers } from './producing/producers.js';
import type { Publication } from './producing/transactor.js';
import { Transactions } from './transaction.js';

/** A broker ends the socket at a request of 100 MiB, and says nothing. */
const MAX_RECORD_BYTES = 90 * 1024 * 1024;

export class KafkaSession implements TransportSession {
  readonly #peer: Peer;
  readonly #producers: Producers;
  readonly #transactions: Transactions | undefined;
  readonly #subscriptions = new Set<KafkaSubscription>();

  constructor(peer: Peer, producers: Producers, transacted: boolean) {
    this.#peer = peer;
    this.#producers = producers;
    this.#transactions = transacted ? new Transactions(producers) : undefined;
  }

  send(destination: Destination, message: OutgoingMessage, deadline: Deadline): Promise<LogPosition> | Promise<void> {
    checkName(destination);
    const record = encodeMessage(message, destination.kind === 'topic' ? this.#peer.origin : undefined);
    if (record.fields.length > MAX_RECORD_BYTES) {
      throw new SendError('failed', new JmsError('BROKER_REFUSED', 'A message for Kafka has up to 90 MiB.'));
    }
    const publication = { destination, record };
    return this.#transactions
      ? this.#hold(this.#transactions, publication, deadline)
      : this.#producers.send(publication, deadline);
  }

  async subscribe(options: SubscribeOptions): Promise<TransportSubscription> {
    const subscription = await KafkaSubscription.open(this.#peer, options, (ended) =>
      this.#subscriptions.delete(ended),
    );
    this.#subscriptions.add(subscription);
    return subscription;
  }

  browse(queue: Destination): AsyncIterable<ReceivedMessage> {
    return browse(this.#peer, queue);
  }

  async commit(received: readonly Delivery[]): Promise<void> {
    await this.#transactions?.commit(received);
  }

  async rollback(): Promise<void> {
    this.#transactions?.rollback();
  }

  /** Subscriptions are left only where a commit is in doubt. */
  async close(): Promise<void> {
    this.#transactions?.close();
    for (const subscription of this.#subscriptions) subscription.abandon(closedError('session'));
  }

  /** A destination that is missing fails the send, and not the whole commit. */
  async #hold(transactions: Transactions, publication: Publication, deadline: Deadline): Promise<void> {
    const { destination } = publication;
    const { topics } = this.#peer;
    const withdraw = transactions.add(publication);
    if (!destination.temporary && topics.known(destination.name)) return;
    await beforeSending(deadline, topics.find(destination)).catch((error: unknown) => {
      withdraw();
      throw error;
    });
  }
}
