import {
  ignore,
  type Capabilities,
  type ConnectOptions,
  type Deadline,
  type Destination,
  type LossHandler,
  type SubscribeOptions,
  type TransportConnection,
  type TransportExtensions,
  type TransportSession,
  type TransportSubscription,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { browse } from './browse.js';
import { HornetqTopics } from './hornetq-topics.js';
import type { Peer } from './peer.js';
import { Sender } from './sender.js';
import { Subscriber } from './subscriber.js';
import { Transactions } from './transaction.js';

export class StompConnection implements TransportConnection {
  readonly broker: string;
  readonly protocol = 'STOMP';
  readonly extensions: TransportExtensions;
  readonly capabilities: Capabilities;
  readonly #peer: Peer;
  readonly #sender: Sender;
  readonly #subscriber: Subscriber;
  readonly #stopWatching: () => void;

  constructor(peer: Peer, login: ConnectOptions) {
    const { broker, capabilities, quirks } = peer.dialect;
    const { host, secure } = peer.settings;
    const isWeakened =
      peer.settings.nonAtomicTransactions && capabilities.transactions !== 'refused' && !quirks.isClassic;
    const topics = quirks.isHornetq && new HornetqTopics(peer);
    this.broker = broker;
    this.extensions = {
      traits: { ...peer.dialect.traits, emptiesJavaBodies: true },
      access: () => ({ ...login, host, secure }),
      translateSelector: (selector) => peer.dialect.selectorFor(selector),
    };
    this.capabilities = isWeakened ? Object.freeze({ ...capabilities, transactedReceives: 'emulated' }) : capabilities;
    this.#peer = peer;
    this.#sender = new Sender(peer, topics);
    this.#subscriber = new Subscriber(peer, topics);
    this.#stopWatching = peer.main.whenEnded(login.onLost);
  }

  /** STOMP has no sessions. One is its subscriptions, and its transaction. */
  async openSession({ transacted }: { transacted: boolean }): Promise<TransportSession> {
    const transactions = transacted ? new Transactions(this.#peer) : undefined;
    const subscriptions = new Set<TransportSubscription>();
    return {
      send: (destination, message, deadline, sendId) =>
        this.#sender.send(destination, message, transactions, deadline, sendId),
      subscribe: (options) => this.#subscribe(options, transacted, subscriptions),
      browse: (queue, selector) => browse(this.#peer, queue, selector),
      commit: async (received) => transactions?.commit(received),
      rollback: async () => transactions?.rollback(),
      // A session that is given up in mid-transaction still has its subscriptions.
      close: async () => {
        const closing = Array.from(subscriptions, (subscription) => subscription.close([]).catch(ignore));
        await Promise.all([...closing, transactions?.close()]);
      },
    };
  }

  createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    return this.#subscriber.createTemporary(kind);
  }

  deleteSubscription(name: string): Promise<void> {
    return this.#subscriber.deleteSubscription(name);
  }

  ping(): Promise<void> {
    return this.#peer.main.roundTrip();
  }

  close(deadline: Deadline): Promise<void> {
    this.#stopWatching();
    return this.#peer.close(deadline);
  }

  /** Keeps the subscription in `open` until it is closed or lost. */
  async #subscribe(
    options: SubscribeOptions,
    isTransacted: boolean,
    open: Set<TransportSubscription>,
  ): Promise<TransportSubscription> {
    const state: { opened?: TransportSubscription } = {};
    const onLost: LossHandler = (error) => {
      if (state.opened) open.delete(state.opened);
      options.onLost(error);
    };
    const opened = (state.opened = await this.#subscriber.subscribe({ ...options, onLost }, isTransacted));
    open.add(opened);
    return {
      demand: (calls) => opened.demand?.(calls),
      resize: (window) => opened.resize?.(window),
      drain: () => opened.drain(),
      close(attempted) {
        open.delete(opened);
        return opened.close(attempted);
      },
    };
  }
}
