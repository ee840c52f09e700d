import { randomUUID } from 'node:crypto';
import {
  ignore,
  nativeExcept,
  type ConnectOptions,
  type Deadline,
  type Destination,
  type TransportConnection,
  type TransportExtensions,
  type TransportSession,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { Cluster } from './cluster/cluster.js';
import { TEMPORARY_PREFIX } from './codec/message.js';
import { subscriptionGroup } from './consuming/source.js';
import { tolerating } from './errors.js';
import { managementOf } from './management.js';
import { Peer, type Chore } from './peer.js';
import { Producers } from './producing/producers.js';
import { KafkaSession } from './session.js';
import type { Settings } from './settings.js';

const CAPABILITIES = nativeExcept({
  browsing: 'emulated',
  deliveryDelay: 'refused',
  duplicateDetection: 'refused',
  expiry: 'emulated',
  mapMessages: 'emulated',
  noLocal: 'emulated',
  priority: 'refused',
  queueSelectors: 'refused',
  streamMessages: 'emulated',
  temporaryDestinations: 'emulated',
  topicSelectors: 'emulated',
});

export class KafkaConnection implements TransportConnection {
  readonly broker = 'Kafka';
  readonly protocol = 'Kafka';
  readonly capabilities = CAPABILITIES;
  readonly extensions: TransportExtensions;
  readonly #peer: Peer;
  readonly #producers: Producers;

  /** `leftovers` holds the chores of the connections that have been lost. */
  static async open(
    settings: Settings,
    login: ConnectOptions,
    leftovers: Set<Chore>,
    deadline: Deadline,
  ): Promise<KafkaConnection> {
    const peer = new Peer(await Cluster.open(settings, login, deadline), login.clientId);
    peer.cluster.onLost = (error) => {
      for (const chore of peer.chores) leftovers.add(chore);
      login.onLost(error);
    };
    // A member that is left in its group would still count as a reader of a reply queue, and hold up its successor.
    await deadline.race(runAll(leftovers, peer)).catch(ignore);
    return new KafkaConnection(peer);
  }

  private constructor(peer: Peer) {
    this.#peer = peer;
    this.#producers = new Producers(peer);
    this.extensions = { traits: { assignsPartitions: true }, management: () => managementOf(peer) };
  }

  async openSession({ transacted }: { transacted: boolean }): Promise<TransportSession> {
    return new KafkaSession(this.#peer, this.#producers, transacted);
  }

  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { chores, temporaries, topics } = this.#peer;
    const destination = { kind, name: TEMPORARY_PREFIX + randomUUID(), temporary: true };
    const removal: Chore = (peer) =>
      peer.topics.delete(destination.name).catch(tolerating('UNKNOWN_TOPIC_OR_PARTITION'));
    chores.add(removal);
    await topics.create(destination);
    temporaries.set(destination.name, new Map());
    const remove = async () => {
      await removal(this.#peer);
      chores.delete(removal);
      temporaries.delete(destination.name);
    };
    return { destination, delete: remove };
  }

  async deleteSubscription(name: string): Promise<void> {
    const giveUpName = this.#peer.subscriptions.register({ name, shared: false });
    await subscriptionGroup(this.#peer, { name, durable: true }).delete().finally(giveUpName);
  }

  ping(): Promise<void> {
    return this.#peer.cluster.check();
  }

  async close(deadline: Deadline): Promise<void> {
    const { cluster, chores } = this.#peer;
    cluster.onLost = undefined;
    await deadline.race(runAll(chores, this.#peer)).catch(ignore);
    cluster.close();
  }
}

/** One that fails with its connection stays for the next. */
function runAll(chores: Set<Chore>, peer: Peer): Promise<unknown> {
  const run = async (chore: Chore) => {
    await chore(peer).catch(ignore);
    if (!peer.cluster.ended.aborted) chores.delete(chore);
  };
  return Promise.all(Array.from(chores, run));
}
