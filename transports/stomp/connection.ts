import {
  ignoreError,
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
import type { ConnectionContext } from './connection-context.js';
import { Sender } from './sender.js';
import { Subscriber } from './subscriber.js';
import { TransactionManager } from './transaction-manager.js';

export class StompConnection implements TransportConnection {
  readonly broker: string;
  readonly protocol = 'STOMP';
  readonly extensions: TransportExtensions;
  readonly capabilities: Capabilities;
  readonly #context: ConnectionContext;
  readonly #sender: Sender;
  readonly #subscriber: Subscriber;
  readonly #stopWatching: () => void;

  constructor(context: ConnectionContext, login: ConnectOptions) {
    const { broker, capabilities, quirks } = context.dialect;
    const { host, secure } = context.settings;
    const emulatesTransactedReceives =
      context.settings.nonAtomicTransactions && capabilities.transactions !== 'refused' && !quirks.isClassic;
    const topics = quirks.isHornetq && new HornetqTopics(context);
    this.broker = broker;
    this.extensions = {
      traits: { ...context.dialect.traits, emptiesJavaBodies: true },
      access: () => ({ ...login, host, secure }),
      translateSelector: (selector) => context.dialect.selectorFor(selector),
    };
    this.capabilities = emulatesTransactedReceives
      ? Object.freeze({ ...capabilities, transactedReceives: 'emulated' })
      : capabilities;
    this.#context = context;
    this.#sender = new Sender(context, topics);
    this.#subscriber = new Subscriber(context, topics);
    this.#stopWatching = context.mainSocket.whenEnded(login.onLost);
  }

  /** STOMP has no sessions, so a session here is only a set of subscriptions and a transaction. */
  async openSession({ transacted }: { transacted: boolean }): Promise<TransportSession> {
    const transactions = transacted ? new TransactionManager(this.#context) : undefined;
    const subscriptions = new Set<TransportSubscription>();
    return {
      send: (destination, message, deadline, sendId) =>
        this.#sender.send(destination, message, transactions, deadline, sendId),
      subscribe: (options) => this.#subscribe(options, transacted, subscriptions),
      browse: (queue, selector) => browse(this.#context, queue, selector),
      commit: async (received) => transactions?.commit(received),
      rollback: async () => transactions?.rollback(),
      // A session that is closed in the middle of a transaction still has its subscriptions.
      close: async () => {
        const closing = Array.from(subscriptions, (subscription) =>
          subscription.close([]).catch(ignoreError('closing a subscription with its session')),
        );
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
    return this.#context.mainSocket.roundTrip();
  }

  close(deadline: Deadline): Promise<void> {
    this.#stopWatching();
    return this.#context.close(deadline);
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
    const opened = await this.#subscriber.subscribe({ ...options, onLost }, isTransacted);
    state.opened = opened;
    open.add(opened);
    return {
      demand: (calls) => opened.demand?.(calls),
      resize: (window) => opened.resize?.(window),
      stallReason: () => opened.stallReason?.(),
      onHeld: (delivery) => opened.onHeld?.(delivery),
      drain: () => opened.drain(),
      close(attempted) {
        open.delete(opened);
        return opened.close(attempted);
      },
    };
  }
}
