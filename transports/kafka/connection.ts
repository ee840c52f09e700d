import { randomUUID } from 'node:crypto';
import {
  UnsupportedFeatureError,
  ignoreError,
  type Capabilities,
  type ConnectOptions,
  type Deadline,
  type Destination,
  type TransportConnection,
  type TransportExtensions,
  type TransportSession,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { checkAccess } from './access-check.js';
import { alternativesOf, capabilitiesOf } from './capabilities.js';
import { Cluster } from './cluster/cluster.js';
import { USE_NAMED_QUEUE, checkName } from './cluster/topic-metadata-cache.js';
import { TEMPORARY_PREFIX } from './codec/message.js';
import { ConnectionContext, type CleanupTask, type TransportState } from './connection-context.js';
import { subscriptionGroup } from './consuming/subscription-source.js';
import { ignoring } from './errors.js';
import { managementOf } from './management.js';
import { ProducerPool } from './producing/producer-pool.js';
import { RetryTopics } from './retry/retry-topics.js';
import { KafkaSession } from './session.js';
import type { Settings } from './settings.js';

export class KafkaConnection implements TransportConnection {
  readonly broker = 'Kafka';
  readonly protocol = 'Kafka';
  readonly capabilities: Capabilities;
  readonly extensions: TransportExtensions;
  readonly #context: ConnectionContext;
  readonly #producers: ProducerPool;

  static async open(
    settings: Settings,
    login: ConnectOptions,
    state: TransportState,
    deadline: Deadline,
  ): Promise<KafkaConnection> {
    const { pendingCleanup } = state;
    const context = new ConnectionContext(await Cluster.open(settings, login, deadline), login, state);
    context.cluster.onLost = (error) => {
      for (const task of context.cleanupTasks) pendingCleanup.add(task);
      login.onLost(error);
    };
    // A member of a lost connection stays in its group until it is removed. It would count as a consumer of a reply
    // queue, and delay the rebalance that the new member waits for.
    await deadline
      .race(runCleanupTasks(pendingCleanup, context))
      .catch(ignoreError('cleaning up after a lost connection'));
    return new KafkaConnection(context);
  }

  private constructor(context: ConnectionContext) {
    this.#context = context;
    this.capabilities = capabilitiesOf(context.cluster.versions);
    this.#producers = new ProducerPool(context);
    this.extensions = {
      traits: {
        checkSendName: checkName,
        assignsPartitions: true,
        hasStartPositions: true,
        delaysRetries: true,
        hasPartitions: true,
        compressesCopies: true,
        alternatives: alternativesOf(context.cluster.versions),
      },
      management: () => managementOf(context),
      retryQueues: (plan) => new RetryTopics(context, plan),
      checkAccess: (request) => checkAccess(context, request),
    };
  }

  async openSession({ transacted }: { transacted: boolean }): Promise<TransportSession> {
    return new KafkaSession(this.#context, this.#producers, transacted);
  }

  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { cleanupTasks, provision, temporaryOffsets, topics } = this.#context;
    if (provision === 'none') {
      const feature = "temporary destinations with provision 'none', because each is a new topic";
      throw new UnsupportedFeatureError(this.broker, feature, USE_NAMED_QUEUE);
    }
    const destination = { kind, name: TEMPORARY_PREFIX + randomUUID(), temporary: true };
    const deleteTopic: CleanupTask = (context) =>
      context.topics.delete(destination.name).catch(ignoring('UNKNOWN_TOPIC_OR_PARTITION'));
    cleanupTasks.add(deleteTopic);
    await topics.create(destination);
    temporaryOffsets.set(destination.name, new Map());
    const remove = async () => {
      await deleteTopic(this.#context);
      cleanupTasks.delete(deleteTopic);
      temporaryOffsets.delete(destination.name);
    };
    return { destination, delete: remove };
  }

  async deleteSubscription(name: string): Promise<void> {
    const unregister = this.#context.subscriptions.register({ name, shared: false });
    const group = subscriptionGroup(this.#context, { name, durable: true });
    try {
      await this.#context.transportState.staticMembership?.removeClosedMembers(group);
      await group.delete();
    } finally {
      unregister();
    }
  }

  ping(): Promise<void> {
    return this.#context.cluster.check();
  }

  async close(deadline: Deadline): Promise<void> {
    const { cluster, cleanupTasks } = this.#context;
    cluster.onLost = undefined;
    await deadline.race(runCleanupTasks(cleanupTasks, this.#context)).catch(ignoreError('cleaning up before closing'));
    cluster.close();
  }
}

/** A task that fails because the connection has ended stays in `tasks`, for the next connection to run. */
function runCleanupTasks(tasks: Set<CleanupTask>, context: ConnectionContext): Promise<unknown> {
  const run = async (task: CleanupTask) => {
    await task(context).catch(ignoreError('running a cleanup task'));
    if (!context.cluster.ended.aborted) tasks.delete(task);
  };
  return Promise.all(Array.from(tasks, run));
}
