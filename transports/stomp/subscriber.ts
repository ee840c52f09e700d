import { randomUUID } from 'node:crypto';
import {
  JmsError,
  UnsupportedFeatureError,
  addressOf,
  describeDestination,
  hasCode,
  identifiersIn,
  ignoreError,
  invalidArgument,
  noop,
  quote,
  type Destination,
  type SubscribeOptions,
  type TransportSubscription,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { createOnClassic } from './classic-temporaries.js';
import { checkLimits, decodeMessage, isSelectable } from './codec.js';
import { EMULATED_TEMPORARY_PREFIX } from './dialects/artemis.js';
import type { Dialect } from './dialects/dialect.js';
import type { Frame } from './frames.js';
import { attachIfExists, missingOnHornetq, type HornetqTopics } from './hornetq-topics.js';
import type { ConnectionContext } from './connection-context.js';
import { EmulatedTemporaryQueue } from './emulated-temporary-queue.js';
import { StompSubscription, type SocketFactory } from './subscription.js';
import type { StompSocket } from './stomp-socket.js';

export function selectorHeader(selector: string | undefined, dialect: Dialect): string | undefined {
  if (selector === undefined) return undefined;
  const hidden = identifiersIn(selector).find((name) => !isSelectable(name, dialect));
  if (hidden === undefined) {
    const translated = dialect.selectorFor(selector);
    checkLimits([['selector', translated]], dialect);
    return translated;
  }
  const feature = `selecting on a property named ${quote(hidden)}, which is a header of STOMP`;
  throw new UnsupportedFeatureError(dialect.broker, feature, 'Give the property another name.');
}

/**
 * Opens the subscriptions of a connection, each on the socket that it needs, and owns the connection's temporary
 * destinations.
 */
export class Subscriber {
  readonly #context: ConnectionContext;
  readonly #topics: HornetqTopics | undefined;
  readonly #temporaries = new Map<string, StompSocket | EmulatedTemporaryQueue>();
  readonly #socketFactory: SocketFactory = {
    open: () => this.#context.openSocket(this.#context.subscriptionScope),
    close: (socket) => this.#context.closeSocket(socket),
  };

  constructor(context: ConnectionContext, topics: HornetqTopics | undefined) {
    this.#context = context;
    this.#topics = topics;
  }

  async subscribe(options: SubscribeOptions, isTransacted: boolean): Promise<TransportSubscription> {
    const context = this.#context;
    const { destination, subscription, noLocal } = options;
    const { dialect } = context;
    const temporary = destination.temporary ? this.#temporaries.get(destination.name) : undefined;
    if (temporary instanceof EmulatedTemporaryQueue && destination.kind === 'queue')
      return temporary.subscribe(options);
    const address = dialect.addressHeaders(destination, 'SUBSCRIBE');
    const selector = selectorHeader(options.selector, dialect);
    if (destination.kind === 'topic') await this.#topics?.require(destination);

    const unregisterName = subscription ? context.subscriptions.register(subscription) : noop;
    const socket = (temporary instanceof EmulatedTemporaryQueue ? undefined : temporary) ?? context.mainSocket;
    const isOnClassicMain = dialect.quirks.isClassic === true && socket === context.mainSocket;
    const headers = Object.entries({
      selector,
      [dialect.durableHeader]: subscription?.name,
      'activemq.noLocal': (isOnClassicMain && noLocal) || undefined,
    });
    const source = addressOf(destination);
    const read = (frame: Frame) => {
      if (destination.kind === 'topic' && dialect.isFromQueue?.(frame.headers)) {
        throw invalidArgument(
          `On ${dialect.broker}, ${quote(destination.name)} is a queue. Give the topic another name.`,
        );
      }
      const { message, origin } = decodeMessage(frame, source, dialect, context.settings.unmarkedBodies);
      return noLocal && !isOnClassicMain && origin === context.origin ? undefined : message;
    };
    const explain = (error: JmsError) => (this.#topics && isMissing(error) ? missingOnHornetq(destination) : error);
    const dedicatedSockets = this.#dedicatedSocketsFor(options);
    const isEnlisted = isTransacted && isOnClassicMain;
    const needsOverflowSockets = dialect.quirks.disconnectsOnError && options.concurrency !== undefined;
    const plan = {
      socket,
      dedicatedSockets,
      overflowSockets: needsOverflowSockets ? this.#socketFactory : undefined,
      address,
      headers,
      isEnlisted,
      read,
      release: unregisterName,
    };
    const opened = new StompSubscription(plan, {
      ...options,
      onLost: (error) => options.onLost(explain(error)),
    });
    try {
      await opened.start();
    } catch (error) {
      await opened.close().catch(ignoreError('closing a subscription that failed to start'));
      throw explain(error as JmsError);
    }
    return opened;
  }

  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    return this.#context.dialect.quirks.isClassic ? this.#createOnClassic(kind) : this.#createEmulated(kind);
  }

  async deleteSubscription(name: string): Promise<void> {
    const context = this.#context;
    const what = `Could not delete the subscription ${quote(name)}`;
    const scope = context.subscriptionScope;
    const unsubscribe = (socket: StompSocket) =>
      socket.request(what, 'UNSUBSCRIBE', [
        ['id', scope],
        [context.dialect.durableHeader, name],
      ]);
    const unregisterName = context.subscriptions.register({ name, shared: false });
    const deleting = context.dialect.quirks.isClassic
      ? unsubscribe(context.mainSocket)
      : context.withOwnSocket(scope, async (socket) => {
          // HornetQ deletes only a subscription that the socket is attached to, and uses the frame's `id` as the client
          // id.
          if (this.#topics && !(await attachIfExists(socket, scope, name))) {
            throw new JmsError('NOT_FOUND', `There is no subscription ${quote(name)}.`);
          }
          await unsubscribe(socket);
        });
    await deleting.finally(unregisterName);
  }

  /**
   * HornetQ can lose the first message of any SUBSCRIBE except the first on a socket, and confuses the acknowledgements
   * of two subscriptions that receive the same message. On Artemis and HornetQ, a named subscription needs a socket
   * with the client id that is part of its name.
   */
  #dedicatedSocketsFor({ subscription }: SubscribeOptions): SocketFactory | undefined {
    const { isHornetq, sharesDurables } = this.#context.dialect.quirks;
    return isHornetq || (subscription && sharesDurables) ? this.#socketFactory : undefined;
  }

  async #createOnClassic(kind: Destination['kind']): Promise<TransportTemporary> {
    const socket = await this.#context.openSocket();
    const destination = await createOnClassic(socket, kind).catch(async (error: unknown) => {
      await this.#context.closeSocket(socket);
      throw error;
    });
    this.#temporaries.set(destination.name, socket);
    socket.whenEnded(() => this.#temporaries.delete(destination.name));
    return { destination, delete: () => this.#context.closeSocket(socket) };
  }

  async #createEmulated(kind: Destination['kind']): Promise<TransportTemporary> {
    const destination = Object.freeze({ kind, name: `${EMULATED_TEMPORARY_PREFIX}${randomUUID()}`, temporary: true });
    if (kind === 'topic') return { destination, delete: async () => undefined };
    const queue = new EmulatedTemporaryQueue(destination);
    await queue.open((options) => this.subscribe(options, false));
    this.#temporaries.set(destination.name, queue);
    const remove = () => {
      this.#temporaries.delete(destination.name);
      return queue.delete(new JmsError('NOT_FOUND', `The ${describeDestination(destination)} was deleted.`));
    };
    return { destination, delete: remove };
  }
}

/** HornetQ gives no reason when it refuses a subscription. */
const isMissing = (error: JmsError) =>
  hasCode(error, 'NOT_FOUND') || /Error creating subscription/i.test(error.message);
