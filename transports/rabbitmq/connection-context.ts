import { randomUUID } from 'node:crypto';
import { JmsError, SendWindow, SubscriptionTracker, hasCode, ignoreError, quote } from '../../src/transport/toolkit.js';
import type { AmqpSocket } from './amqp-socket.js';
import { DeadLetterPublisher, type DeadLetterSource } from './dead-letter-publisher.js';
import { QueueMonitor } from './queue-monitor.js';
import { Routes, internalName } from './routes.js';
import type { Settings } from './settings.js';
import { EXCLUSIVE, Topology } from './topology.js';

const MAX_UNCONFIRMED = 1_000;
const DEFAULT_CHECK_INTERVAL = 5_000;

/** The socket for publishing or for consuming, with the `Topology` that declares queues and exchanges on it. */
export interface ConnectionRole {
  readonly socket: AmqpSocket;
  readonly topology: Topology;
}

/** The state that the sessions of one connection share. */
export class ConnectionContext {
  /** A resource alarm blocks a socket that publishes, so consumers and their acknowledgements use a second socket. */
  readonly publishing: ConnectionRole;
  readonly consuming: ConnectionRole;
  readonly clientId: string | undefined;
  /** Identifies the messages that this connection publishes, for noLocal. */
  readonly origin: string;
  readonly routes: Routes;
  readonly subscriptions = new SubscriptionTracker();
  readonly sendWindow = new SendWindow(MAX_UNCONFIRMED);
  readonly deadLetters: DeadLetterPublisher;
  readonly openSubscriptions = new Set<DeadLetterSource>();
  readonly #locks = new Set<string>();
  /** Queue checks have a channel of their own, so that one that hangs delays no declaration or ping. */
  readonly #monitoring: Topology;
  readonly #checkInterval: number;

  constructor(publishing: AmqpSocket, consuming: AmqpSocket, settings: Settings, clientId: string | undefined) {
    this.publishing = { socket: publishing, topology: new Topology(publishing, settings) };
    this.consuming = { socket: consuming, topology: new Topology(consuming, settings) };
    this.clientId = clientId;
    this.origin = clientId ?? randomUUID();
    this.routes = new Routes(settings.topicExchange);
    this.deadLetters = new DeadLetterPublisher(publishing, this.sendWindow);
    this.#monitoring = new Topology(consuming, settings);
    this.#checkInterval = settings.heartbeat === 0 ? DEFAULT_CHECK_INTERVAL : Math.max(settings.heartbeat, 1_000) / 3;
  }

  createMonitor(queue: string): QueueMonitor {
    return new QueueMonitor(this.#monitoring, queue, this.#checkInterval);
  }

  /** Locks a name against other connections, with an exclusive queue. Resolves with a function that unlocks it. */
  async lock(kind: 'client id' | 'reply queue', name: string): Promise<() => Promise<void>> {
    const { topology } = this.consuming;
    const queue = internalName('lock', kind, name);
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
      await topology.run('Releasing', (channel) => channel.deleteQueue(queue)).catch(ignoreError('releasing a lock'));
    };
  }
}
