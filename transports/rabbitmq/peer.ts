import { randomUUID } from 'node:crypto';
import { JmsError, SubscriptionTracker, SendWindow, hasCode, ignore, quote } from '../../src/transport/toolkit.js';
import type { Link } from './link.js';
import { Routes, ownName } from './routes.js';
import type { Settings } from './settings.js';
import { EXCLUSIVE, Topology } from './topology.js';

const MAX_UNCONFIRMED = 1_000;

/** A TCP connection, and the way to declare things on it. */
export interface Side {
  readonly link: Link;
  readonly topology: Topology;
}

/** What the sessions of one connection share. */
export class Peer {
  /** A resource alarm stops the broker from reading a connection that publishes, so acknowledgements have their own. */
  readonly publishing: Side;
  readonly consuming: Side;
  readonly clientId: string | undefined;
  /** Marks what this connection publishes, for noLocal. */
  readonly origin: string;
  readonly routes: Routes;
  readonly subscriptions = new SubscriptionTracker();
  readonly sendWindow = new SendWindow(MAX_UNCONFIRMED);
  readonly #locks = new Set<string>();

  constructor(publishing: Link, consuming: Link, settings: Settings, clientId: string | undefined) {
    this.publishing = { link: publishing, topology: new Topology(publishing, settings) };
    this.consuming = { link: consuming, topology: new Topology(consuming, settings) };
    this.clientId = clientId;
    this.origin = clientId ?? randomUUID();
    this.routes = new Routes(settings.topicExchange);
  }

  /** Holds a name against all other connections, as an exclusive queue. Resolves with the way to give it up. */
  async lock(kind: 'client id' | 'reply queue', name: string): Promise<() => Promise<void>> {
    const { topology } = this.consuming;
    const queue = ownName('lock', kind, name);
    const what = `the ${kind} ${quote(name)}`;
    const inUse = () => new JmsError('IN_USE', `Another connection or consumer has ${what}. Give each its own.`);
    if (this.#locks.has(queue)) throw inUse();
    this.#locks.add(queue);
    try {
      await topology.run(`Could not claim ${what}`, (channel) => channel.assertQueue(queue, EXCLUSIVE));
    } catch (error) {
      this.#locks.delete(queue);
      throw hasCode(error, 'IN_USE') ? inUse() : error;
    }
    return async () => {
      this.#locks.delete(queue);
      await topology.run('Releasing', (channel) => channel.deleteQueue(queue)).catch(ignore);
    };
  }
}
