import { setTimeout } from 'node:timers/promises';
import {
  JmsError,
  closedError,
  ignoreError,
  nativeExcept,
  quote,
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
import { AmqpSocket, passwordLogin } from './amqp-socket.js';
import { managementOf } from './management.js';
import { ConnectionContext } from './connection-context.js';
import { Publisher } from './publisher.js';
import { temporaryName } from './routes.js';
import { RabbitSession } from './session.js';
import type { Settings } from './settings.js';
import { durableQueueName } from './source-queue.js';
import { TransactedChannel } from './transacted-channel.js';

function capabilitiesOf({ queueType, priorities, queues }: Settings, majorVersion: number): Capabilities {
  const byDefault = queueType === 'quorum' ? majorVersion >= 4 : priorities;
  const byChoice = Object.values(queues).some((queue) => queue.arguments?.['x-max-priority'] !== undefined);
  return nativeExcept({
    browsing: 'refused',
    deliveryDelay: 'emulated',
    duplicateDetection: 'refused',
    groups: 'emulated',
    mapMessages: 'emulated',
    noLocal: 'emulated',
    priority: byDefault || byChoice ? 'native' : 'refused',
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
  readonly #publisher: Publisher;
  #releaseClientId: (() => Promise<void>) | undefined;

  static async open(settings: Settings, login: ConnectOptions, deadline: Deadline): Promise<RabbitConnection> {
    const sockets: AmqpSocket[] = [];
    try {
      for (const role of ['publishing', 'consuming'])
        sockets.push(await AmqpSocket.open(settings, login, role, deadline));
      const context = new ConnectionContext(...(sockets as [AmqpSocket, AmqpSocket]), settings, login.clientId);
      const connection = new RabbitConnection(context, settings, login);
      context.publishing.socket.onBlocked = (reason) => {
        context.sendWindow.setPaused(reason !== undefined);
        login.onBlocked(reason);
      };
      await deadline.race(connection.#prepare());
      for (const socket of sockets) {
        if (socket.reason) throw socket.reason;
        socket.onLost = (error) => {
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
      traits: { managementApi: 'rabbitmq' },
      management: (http) => managementOf(context, settings, http),
      access: () => ({ ...login, username, password, host: settings.host, secure: settings.secure }),
    };
    this.capabilities = capabilitiesOf(settings, context.consuming.socket.majorVersion);
    this.#context = context;
    this.#publisher = new Publisher(context.publishing.socket);
  }

  async openSession({ transacted, onLost }: { transacted: boolean; onLost: LossHandler }): Promise<TransportSession> {
    if (!transacted) return new RabbitSession(this.#context, this.#publisher, undefined);
    const channel = await this.#context.publishing.socket.openChannel();
    const transaction = await TransactedChannel.select(channel);
    const session = new RabbitSession(this.#context, this.#publisher, transaction);
    void channel.ended.then(async (reason) => {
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
      channel.assertQueue(name, { exclusive: true, durable: false, arguments: topology.argumentsFor('classic') }),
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
    // Quorum queues do not support `if-unused`, so the consumers are counted before the delete.
    const deleting = consuming.topology.run(`Could not delete the subscription ${quote(name)}`, async (channel) => {
      // A quorum queue still counts a closed consumer until it has applied that consumer's last acknowledgement.
      for (let waited = 0; (await channel.checkQueue(queue)).consumerCount > 0; waited += 50) {
        if (waited >= 1_000)
          throw new JmsError('IN_USE', `The subscription ${quote(name)} has a consumer. Close that first.`);
        await setTimeout(50);
      }
      await channel.deleteQueue(queue);
    });
    await deleting.finally(releaseName);
  }

  async ping(): Promise<void> {
    const roles = [this.#context.publishing, this.#context.consuming];
    await Promise.all(roles.map(({ topology }) => topology.run('Pinging', (channel) => channel.prefetch(1))));
  }

  async close(deadline: Deadline): Promise<void> {
    const { publishing, consuming, sendWindow } = this.#context;
    // The broker deletes exclusive queues some time after their connection has closed. The lock on the client id is
    // released first, so that a client that reconnects at once can take it.
    if (this.#releaseClientId)
      await deadline.race(this.#releaseClientId()).catch(ignoreError('releasing the client id'));
    await Promise.all([publishing.socket.close(deadline), consuming.socket.close(deadline)]);
    sendWindow.setPaused(false);
  }

  async #prepare(): Promise<void> {
    const { clientId, consuming } = this.#context;
    if (clientId !== undefined) this.#releaseClientId = await this.#context.lock('client id', clientId);
    await consuming.topology.declareConfigured();
  }
}
