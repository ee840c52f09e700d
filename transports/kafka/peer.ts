import { randomUUID } from 'node:crypto';
import { SubscriptionTracker } from '../../src/transport/toolkit.js';
import type { Cluster } from './cluster/cluster.js';
import { Topics } from './cluster/topics.js';
import type { Progresses } from './consuming/seat.js';
import type { Settings } from './settings.js';

/** Undoes something that the cluster would otherwise keep, or wait for. After a loss, the next connection runs it. */
export type Chore = (peer: Peer) => Promise<unknown>;

/** What the sessions of one connection share. */
export class Peer {
  readonly cluster: Cluster;
  readonly settings: Settings;
  readonly topics: Topics;
  readonly clientId: string | undefined;
  /** Marks what it publishes, for noLocal. */
  readonly origin = randomUUID();
  readonly subscriptions = new SubscriptionTracker();
  readonly chores = new Set<Chore>();
  /** Its members of consumer groups, which can be told of a rebalance before their next heartbeat. */
  readonly members = new Set<{ readonly group: string; wake(): void }>();
  /** How far each of its temporary queues has been read. */
  readonly temporaries = new Map<string, Progresses>();

  constructor(cluster: Cluster, clientId: string | undefined) {
    this.cluster = cluster;
    this.settings = cluster.settings;
    this.topics = new Topics(cluster);
    this.clientId = clientId;
  }
}
