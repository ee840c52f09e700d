import { randomUUID } from 'node:crypto';
import {
  JmsError,
  UnsupportedFeatureError,
  addressOf,
  describeDestination,
  hasCode,
  identifiersIn,
  ignore,
  invalidArgument,
  quote,
  type Destination,
  type SubscribeOptions,
  type TransportSubscription,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { createOnClassic } from './classic-temporaries.js';
import { checkLimits, decodeMessage, isSelectable } from './codec.js';
import { STAND_IN_PREFIX } from './dialects/artemis.js';
import type { Dialect } from './dialects/dialect.js';
import type { Frame } from './frames.js';
import { attachIfExists, missingOnHornetq, type HornetqTopics } from './hornetq-topics.js';
import type { Peer } from './peer.js';
import { StandInQueue } from './stand-in-queue.js';
import { StompSubscription, type WireSource } from './subscription.js';
import type { Wire } from './wire.js';

export function selectorHeader(selector: string | undefined, dialect: Dialect): string | undefined {
  if (selector === undefined) return undefined;
  const hidden = identifiersIn(selector).find((name) => !isSelectable(name, dialect));
  if (hidden === undefined) {
    const spelled = dialect.selectorFor(selector);
    checkLimits([['selector', spelled]], dialect);
    return spelled;
  }
  const feature = `selecting on a property named ${quote(hidden)}, which is a header of STOMP`;
  throw new UnsupportedFeatureError(dialect.broker, feature, 'Give the property another name.');
}

/** Opens the subscriptions of a connection, each on the wire that it needs, and owns its temporary destinations. */
export class Subscriber {
  readonly #peer: Peer;
  readonly #topics: HornetqTopics | undefined;
  readonly #temporaries = new Map<string, Wire | StandInQueue>();
  readonly #wires: WireSource = {
    open: () => this.#peer.openWire(this.#peer.subscriptionScope),
    close: (wire) => this.#peer.closeWire(wire),
  };

  constructor(peer: Peer, topics: HornetqTopics | undefined) {
    this.#peer = peer;
    this.#topics = topics;
  }

  async subscribe(options: SubscribeOptions, isTransacted: boolean): Promise<TransportSubscription> {
    const peer = this.#peer;
    const { destination, subscription, noLocal } = options;
    const { dialect } = peer;
    const temporary = destination.temporary ? this.#temporaries.get(destination.name) : undefined;
    if (temporary instanceof StandInQueue && destination.kind === 'queue') return temporary.subscribe(options);
    const address = dialect.addressHeaders(destination, 'SUBSCRIBE');
    const selector = selectorHeader(options.selector, dialect);
    if (destination.kind === 'topic') await this.#topics?.require(destination);

    const giveUpName = subscription ? peer.subscriptions.register(subscription) : ignore;
    const wire = (temporary instanceof StandInQueue ? undefined : temporary) ?? peer.main;
    const isOnClassicMain = dialect.quirks.isClassic === true && wire === peer.main;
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
      const { message, origin } = decodeMessage(frame, source, dialect, peer.settings.unmarkedBodies);
      return noLocal && !isOnClassicMain && origin === peer.origin ? undefined : message;
    };
    const explain = (error: JmsError) => (this.#topics && isMissing(error) ? missingOnHornetq(destination) : error);
    const ownWires = this.#ownWiresFor(options);
    const isEnlisted = isTransacted && isOnClassicMain;
    const isFragile = dialect.quirks.disconnectsOnError && options.concurrency !== undefined;
    const plan = {
      wire,
      ownWires,
      spareWires: isFragile ? this.#wires : undefined,
      address,
      headers,
      isEnlisted,
      read,
      release: giveUpName,
    };
    const opened = new StompSubscription(plan, { ...options, onLost: (error) => options.onLost(explain(error)) });
    try {
      await opened.start();
    } catch (error) {
      await opened.close().catch(ignore);
      throw explain(error as JmsError);
    }
    return opened;
  }

  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    return this.#peer.dialect.quirks.isClassic ? this.#createOnClassic(kind) : this.#createStandIn(kind);
  }

  async deleteSubscription(name: string): Promise<void> {
    const peer = this.#peer;
    const what = `Could not delete the subscription ${quote(name)}`;
    const scope = peer.subscriptionScope;
    const unsubscribe = (wire: Wire) =>
      wire.request(what, 'UNSUBSCRIBE', [
        ['id', scope],
        [peer.dialect.durableHeader, name],
      ]);
    const giveUpName = peer.subscriptions.register({ name, shared: false });
    const deleting = peer.dialect.quirks.isClassic
      ? unsubscribe(peer.main)
      : peer.onOwnWire(scope, async (wire) => {
          // HornetQ deletes only what it is attached to, and takes the subscription's id for the client id.
          if (this.#topics && !(await attachIfExists(wire, scope, name))) {
            throw new JmsError('NOT_FOUND', `There is no subscription ${quote(name)}.`);
          }
          await unsubscribe(wire);
        });
    await deleting.finally(giveUpName);
  }

  /**
   * HornetQ can swallow the first message of any SUBSCRIBE but a connection's first, and mixes up the acknowledgements
   * of two that get the same message. A named subscription needs the client id that is part of its name.
   */
  #ownWiresFor({ subscription }: SubscribeOptions): WireSource | undefined {
    const { isHornetq, sharesDurables } = this.#peer.dialect.quirks;
    return isHornetq || (subscription && sharesDurables) ? this.#wires : undefined;
  }

  async #createOnClassic(kind: Destination['kind']): Promise<TransportTemporary> {
    const wire = await this.#peer.openWire();
    const destination = await createOnClassic(wire, kind).catch(async (error: unknown) => {
      await this.#peer.closeWire(wire);
      throw error;
    });
    this.#temporaries.set(destination.name, wire);
    wire.whenEnded(() => this.#temporaries.delete(destination.name));
    return { destination, delete: () => this.#peer.closeWire(wire) };
  }

  async #createStandIn(kind: Destination['kind']): Promise<TransportTemporary> {
    const destination = Object.freeze({ kind, name: `${STAND_IN_PREFIX}${randomUUID()}`, temporary: true });
    if (kind === 'topic') return { destination, delete: async () => undefined };
    const queue = new StandInQueue(destination);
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
