import { randomUUID } from 'node:crypto';
import {
  JmsError,
  UnsupportedFeatureError,
  closedError,
  ignoreError,
  invalidArgument,
  nativeExcept,
  quote,
  type AccessRequest,
  type Deadline,
  type Destination,
  type LossHandler,
  type SubscribeOptions,
  type TransportConnection,
  type TransportSession,
  type TransportSubscription,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { checkAccess } from './access-check.js';
import type { ConnectionContext } from './connection-context.js';
import { RestProducer } from './rest-producer.js';
import { PullSubscription } from './pull-subscription.js';
import type { HttpPushEndpoint } from './push-endpoint.js';
import { PushSubscription } from './push-subscription.js';
import { deleteDurable, openSourceQueue } from './source-queue.js';

/** How long a lost connection keeps trying to delete its consumers, which requeues their messages. */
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

/**
 * A logical connection to the REST interface. HTTP has no lasting one, so it counts as lost when requests keep failing.
 */
export class RestConnection implements TransportConnection {
  readonly broker: string;
  readonly protocol = 'REST';
  readonly extensions = {
    traits: {
      isManagedOverStomp: true,
      usesConsumerPerMessage: true,
      confirmsAcknowledgements: true,
      checkSendName: (destination: Destination) => this.#context.resources.pathOf(destination),
    },
    checkAccess: (request: AccessRequest) => checkAccess(this.#context, request),
  };
  readonly capabilities = CAPABILITIES;
  readonly #context: ConnectionContext;
  readonly #push: HttpPushEndpoint | undefined;
  readonly #producer: RestProducer;
  readonly #subscriptions = new Set<PullSubscription | PushSubscription>();
  readonly #temporaries = new Set<string>();
  /** The topics of the durable subscriptions that this connection has opened, by subscription name. */
  readonly #topics = new Map<string, Destination>();
  #reason: JmsError | undefined;

  constructor(context: ConnectionContext, push: HttpPushEndpoint | undefined, onLost: LossHandler) {
    this.broker = context.dialect.broker;
    this.#context = context;
    this.#push = push;
    this.#producer = new RestProducer(context);
    context.http.onUnreachable = (error) => {
      if (this.#reason !== undefined) return;
      this.#reason = error;
      const timer = setTimeout(() => context.http.close(error), CLEAN_UP_TIME);
      void this.#cleanUp().then(() => {
        clearTimeout(timer);
        context.http.close(error);
      });
      onLost(error);
    };
  }

  async openSession(): Promise<TransportSession> {
    return {
      send: (destination, message, deadline, sendId) => this.#producer.send(destination, message, deadline, sendId),
      subscribe: (options) => this.#subscribe(options),
      browse: refused,
      commit: refused,
      rollback: refused,
      close: async () => undefined,
    };
  }

  /** A temporary destination is emulated by an ordinary one that is not durable, which this connection deletes. */
  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { resources, pendingDeletes, http, dialect, provision } = this.#context;
    if (provision === 'none') {
      const feature = "temporary destinations with provision 'none', because each is a new queue or topic";
      throw new UnsupportedFeatureError(
        this.broker,
        feature,
        "Use a named queue; for requests, set the option 'replyQueue'.",
      );
    }
    const destination = Object.freeze({ kind, name: `jmskit.temp.${randomUUID()}`, temporary: true });
    await resources.create(destination);
    if (kind === 'topic' && dialect.isArtemis) return { destination, delete: async () => undefined };
    const path = resources.pathOf(destination);
    this.#temporaries.add(path);
    const remove = () => {
      this.#temporaries.delete(path);
      return pendingDeletes.delete(http, path);
    };
    return { destination, delete: remove };
  }

  async deleteSubscription(name: string, topic = this.#topics.get(name)): Promise<void> {
    if (topic !== undefined) return deleteDurable(this.#context, name, topic);
    throw invalidArgument(
      `${this.broker} finds the subscription ${quote(name)} by its topic. Pass the option 'topic'.`,
    );
  }

  ping(): Promise<void> {
    return this.#context.resources.ping();
  }

  async close(deadline: Deadline): Promise<void> {
    this.#reason ??= closedError('connection');
    await deadline.race(this.#cleanUp()).catch(ignoreError('deleting consumers and temporary destinations'));
    this.#context.http.close(this.#reason);
  }

  async #cleanUp(): Promise<void> {
    const { http, pendingDeletes } = this.#context;
    await Promise.all(Array.from(this.#subscriptions, (subscription) => subscription.close()));
    const temporaries = [...this.#temporaries];
    this.#temporaries.clear();
    await Promise.all(temporaries.map((path) => pendingDeletes.delete(http, path)));
  }

  async #subscribe(options: SubscribeOptions): Promise<TransportSubscription> {
    const opened = await openSourceQueue(this.#context, options);
    const source = {
      ...opened,
      release: () => opened.release().then(() => void this.#subscriptions.delete(subscription)),
    };
    const subscription: PullSubscription | PushSubscription =
      this.#push !== undefined && options.concurrency !== undefined && !options.keepsOrder
        ? new PushSubscription(this.#context, source, options, this.#push)
        : new PullSubscription(this.#context, source, options);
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
