import {
  closedError,
  ignoreError,
  nativeExcept,
  quote,
  type BrokerTraits,
  type Capabilities,
  type ConnectOptions,
  type Deadline,
  type Destination,
  type LossHandler,
  type TransportConnection,
  type TransportExtensions,
  type TransportSession,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { checkAccess } from './access.js';
import { AmqpSocket, passwordLogin } from './amqp-socket.js';
import { managementOf } from './management.js';
import { ConnectionContext } from './connection-context.js';
import { DIRECT_REPLY_TO, temporaryName } from './routes.js';
import { RabbitSession } from './session.js';
import type { Settings } from './settings.js';
import { durableQueueName } from './source-queue.js';
import { RabbitSources } from './sources.js';
import { TransactedChannel } from './transacted-channel.js';

const TRAITS: BrokerTraits = {
  managementApi: 'rabbitmq',
  countsCleanStops: true,
  canReject: true,
  canRequeue: true,
  hasExclusiveConsumers: true,
  carriesPriority: true,
  hasMandatorySends: true,
  hasStartPositions: true,
  directReplyTo: DIRECT_REPLY_TO,
  alternatives: {
    deliveryDelay:
      "It needs queues and bindings that the provision 'none' does not create. Use the provision 'plain', or retry in place.",
    priority:
      "Set the transport's option 'priorities' for classic queues with x-max-priority, or 'queueType' to quorum for the two levels of RabbitMQ 4's quorum queues.",
  },
};

/** Before RabbitMQ 4.3, a quorum queue has two levels of priority, to which the broker maps the ten of JMS. */
function priorityOf({ declarations, consuming }: ConnectionContext): Capabilities['priority'] {
  if (!declarations.hasPriorities) return 'refused';
  return declarations.hasQuorumPriorities && /^4\.[0-2]\./.test(consuming.socket.version) ? 'emulated' : 'native';
}

function capabilitiesOf(context: ConnectionContext): Capabilities {
  const { provision } = context;
  return nativeExcept({
    browsing: 'refused',
    // A delayed message is lost unless its destination is bound to the delay queues, and AMQP cannot show a binding.
    deliveryDelay: provision === 'none' ? 'refused' : 'emulated',
    duplicateDetection: 'refused',
    groups: 'emulated',
    mapMessages: 'emulated',
    noLocal: 'emulated',
    priority: priorityOf(context),
    queueSelectors: 'refused',
    streamMessages: 'emulated',
    topicSelectors: 'emulated',
  });
}

export class RabbitConnection implements TransportConnection {
  readonly broker = 'RabbitMQ';
  readonly protocol = 'AMQP 0-9-1';
  readonly capabilities: Capabilities;
  readonly extensions: TransportExtensions;
  readonly #context: ConnectionContext;
  readonly #warnings: string[] = [];

  static async open(settings: Settings, login: ConnectOptions, deadline: Deadline): Promise<RabbitConnection> {
    const sockets: AmqpSocket[] = [];
    try {
      for (const role of ['publishing', 'consuming'])
        sockets.push(await AmqpSocket.open(settings, login, role, deadline));
      const context = new ConnectionContext(...(sockets as [AmqpSocket, AmqpSocket]), settings, login);
      const connection = new RabbitConnection(context, settings, login);
      context.publishing.socket.onBlocked = (reason) => {
        context.sendWindow.setPaused(reason !== undefined);
        login.onBlocked(reason);
      };
      await deadline.race(connection.#prepare(settings));
      for (const socket of sockets) {
        if (socket.reason) throw socket.reason;
        socket.onLost = (error) => {
          context.orphans.abandon();
          login.onLost(error);
          for (const other of sockets) other.destroy(error);
          context.sendWindow.setPaused(false);
        };
      }
      return connection;
    } catch (error) {
      for (const socket of sockets) socket.destroy(closedError('connection'));
      throw error;
    }
  }

  private constructor(context: ConnectionContext, settings: Settings, login: ConnectOptions) {
    const [username, password] = passwordLogin(login);
    this.extensions = {
      traits: { ...TRAITS, checkSendName: (destination) => context.routes.forSending(destination) },
      sources: new RabbitSources(context),
      warnings: this.#warnings,
      checkAccess: (request) => checkAccess(context, request),
      management: (http) => managementOf(context, settings, http),
      access: () => ({ ...login, username, password, host: settings.host, secure: settings.secure }),
    };
    this.capabilities = capabilitiesOf(context);
    this.#context = context;
  }

  async openSession({ transacted, onLost }: { transacted: boolean; onLost: LossHandler }): Promise<TransportSession> {
    if (!transacted) return new RabbitSession(this.#context, undefined);
    const transaction = await TransactedChannel.open(this.#context.publishing.socket);
    const session = new RabbitSession(this.#context, transaction);
    void transaction.ended.then(async (reason) => {
      if (reason.code === 'CLOSED') return;
      onLost(reason);
      await session.close();
    });
    return session;
  }

  /** A temporary topic is only a unique routing key, so nothing is declared for it. */
  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { topology } = this.#context.consuming;
    const name = temporaryName();
    const destination = { kind, name, temporary: true };
    if (kind === 'topic') return { destination, delete: async () => undefined };
    await topology.run('Could not declare a temporary queue', (channel) =>
      channel.assertQueue(name, {
        exclusive: true,
        durable: false,
        arguments: this.#context.declarations.transientArguments,
      }),
    );
    const remove = async () => {
      await topology.run('Could not delete the temporary queue', (channel) => channel.deleteQueue(name));
    };
    return { destination, delete: remove };
  }

  async deleteSubscription(name: string): Promise<void> {
    const { consuming, subscriptions, clientId } = this.#context;
    const queue = durableQueueName(clientId, name);
    const releaseName = subscriptions.register({ name, shared: false });
    try {
      // Quorum queues do not support `if-unused`, so the consumers are counted before the delete.
      await this.#context.requireUnused(queue, `The subscription ${quote(name)}`);
      await consuming.topology.run(`Could not delete the subscription ${quote(name)}`, (channel) =>
        channel.deleteQueue(queue),
      );
    } finally {
      releaseName();
    }
  }

  async ping(): Promise<void> {
    const roles = [this.#context.publishing, this.#context.consuming];
    await Promise.all(roles.map(({ topology }) => topology.run('Pinging', (channel) => channel.prefetch(1))));
  }

  async close(deadline: Deadline): Promise<void> {
    const { publishing, consuming, sendWindow } = this.#context;
    // The broker deletes exclusive queues some time after their connection has closed. The lock on the client id is
    // released first, so that a client that reconnects at once can take it.
    if (this.#context.hasLockedClientId)
      await deadline.race(this.#context.unlockClientId()).catch(ignoreError('releasing the client id'));
    await Promise.all([publishing.socket.close(deadline), consuming.socket.close(deadline)]);
    sendWindow.setPaused(false);
  }

  async #prepare(settings: Settings): Promise<void> {
    void this.#context.orphans.deleteAbandoned(this.#context.consuming.topology);
    await this.#context.lockClientId();
    const { topology } = this.#context.consuming;
    await topology.declareConfigured();
    for (const name of Object.keys(settings.queues)) {
      const mismatch = await topology.inspector.describeWrongType(name);
      if (mismatch !== undefined) this.#warnings.push(mismatch);
    }
  }
}
