import { randomUUID } from 'node:crypto';
import {
  JmsError,
  closedError,
  ignore,
  invalidArgument,
  nativeExcept,
  quote,
  type Deadline,
  type Destination,
  type LossHandler,
  type SubscribeOptions,
  type TransportConnection,
  type TransportSession,
  type TransportSubscription,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import type { Peer } from './peer.js';
import { Poster } from './poster.js';
import { PullSubscription } from './pull-subscription.js';
import type { Endpoint } from './push-endpoint.js';
import { PushSubscription } from './push-subscription.js';
import { deleteDurable, openSource } from './source.js';

/** How long a lost connection goes on trying to give its messages back. */
const CLEAN_UP_TIME = 3_000;

const CAPABILITIES = nativeExcept({
  browsing: 'refused',
  deliveryDelay: 'refused',
  groups: 'emulated',
  mapMessages: 'emulated',
  noLocal: 'emulated',
  sharedSubscriptions: 'refused',
  streamMessages: 'emulated',
  temporaryDestinations: 'emulated',
  topicSelectors: 'emulated',
  transactedReceives: 'refused',
  transactions: 'refused',
});

const refused = (): never => {
  throw new JmsError('ILLEGAL_STATE', 'The REST interface has neither browsers nor transactions.');
};

/** HTTP has no connection to lose. This one is lost when the server stays out of reach. */
export class RestConnection implements TransportConnection {
  readonly broker: string;
  readonly protocol = 'REST';
  readonly extensions = {
    traits: { isManagedOverStomp: true, usesConsumerPerMessage: true, confirmsAcknowledgements: true },
  };
  readonly capabilities = CAPABILITIES;
  readonly #peer: Peer;
  readonly #push: Endpoint | undefined;
  readonly #poster: Poster;
  readonly #subscriptions = new Set<PullSubscription | PushSubscription>();
  readonly #temporaries = new Set<string>();
  /** The topics of the durable subscriptions that it has opened, by name. */
  readonly #topics = new Map<string, Destination>();
  #reason: JmsError | undefined;

  constructor(peer: Peer, push: Endpoint | undefined, onLost: LossHandler) {
    this.broker = peer.dialect.broker;
    this.#peer = peer;
    this.#push = push;
    this.#poster = new Poster(peer);
    peer.http.onUnreachable = (error) => {
      if (this.#reason !== undefined) return;
      this.#reason = error;
      const timer = setTimeout(() => peer.http.close(error), CLEAN_UP_TIME);
      void this.#cleanUp().then(() => {
        clearTimeout(timer);
        peer.http.close(error);
      });
      onLost(error);
    };
  }

  async openSession(): Promise<TransportSession> {
    return {
      send: (destination, message, deadline, sendId) => this.#poster.send(destination, message, deadline, sendId),
      subscribe: (options) => this.#subscribe(options),
      browse: refused,
      commit: refused,
      rollback: refused,
      close: async () => undefined,
    };
  }

  /** An ordinary destination that is not durable, which we delete. */
  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { directory, leftovers, http, dialect } = this.#peer;
    const destination = Object.freeze({ kind, name: `jmskit.temp.${randomUUID()}`, temporary: true });
    await directory.create(destination);
    if (kind === 'topic' && dialect.isArtemis) return { destination, delete: async () => undefined };
    const path = directory.pathOf(destination);
    this.#temporaries.add(path);
    return { destination, delete: () => (this.#temporaries.delete(path), leftovers.delete(http, path)) };
  }

  async deleteSubscription(name: string, topic = this.#topics.get(name)): Promise<void> {
    if (topic !== undefined) return deleteDurable(this.#peer, name, topic);
    throw invalidArgument(
      `${this.broker} finds the subscription ${quote(name)} by its topic. Pass the option 'topic'.`,
    );
  }

  ping(): Promise<void> {
    return this.#peer.directory.ping();
  }

  async close(deadline: Deadline): Promise<void> {
    this.#reason ??= closedError('connection');
    await deadline.race(this.#cleanUp()).catch(ignore);
    this.#peer.http.close(this.#reason);
  }

  async #cleanUp(): Promise<void> {
    const { http, leftovers } = this.#peer;
    await Promise.all(Array.from(this.#subscriptions, (subscription) => subscription.close()));
    const temporaries = [...this.#temporaries];
    this.#temporaries.clear();
    await Promise.all(temporaries.map((path) => leftovers.delete(http, path)));
  }

  async #subscribe(options: SubscribeOptions): Promise<TransportSubscription> {
    const opened = await openSource(this.#peer, options);
    const source = {
      ...opened,
      release: () => opened.release().then(() => void this.#subscriptions.delete(subscription)),
    };
    const subscription: PullSubscription | PushSubscription =
      this.#push !== undefined && options.concurrency !== undefined && !options.keepsOrder
        ? new PushSubscription(this.#peer, source, options, this.#push)
        : new PullSubscription(this.#peer, source, options);
    try {
      await subscription.start();
      if (this.#reason) throw this.#reason;
    } catch (error) {
      await subscription.close();
      throw error;
    }
    this.#subscriptions.add(subscription);
    if (options.subscription) this.#topics.set(options.subscription.name, options.destination);
    return subscription;
  }
}
