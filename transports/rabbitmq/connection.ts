import { setTimeout } from 'node:timers/promises';
import {
  JmsError,
  closedError,
  ignore,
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
import { Link, passwordLogin } from './link.js';
import { managementOf } from './management.js';
import { Peer } from './peer.js';
import { Publisher } from './publisher.js';
import { temporaryName } from './routes.js';
import { RabbitSession } from './session.js';
import type { Settings } from './settings.js';
import { durableQueueName } from './source.js';
import { TransactedChannel } from './transaction.js';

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
  readonly #peer: Peer;
  readonly #publisher: Publisher;
  #releaseClientId: (() => Promise<void>) | undefined;

  static async open(settings: Settings, login: ConnectOptions, deadline: Deadline): Promise<RabbitConnection> {
    const links: Link[] = [];
    try {
      for (const role of ['publishing', 'consuming']) links.push(await Link.open(settings, login, role, deadline));
      const peer = new Peer(...(links as [Link, Link]), settings, login.clientId);
      const connection = new RabbitConnection(peer, settings, login);
      peer.publishing.link.onBlocked = (reason) => {
        peer.sendWindow.setPaused(reason !== undefined);
        login.onBlocked(reason);
      };
      await deadline.race(connection.#prepare());
      for (const link of links) {
        if (link.reason) throw link.reason;
        link.onLost = (error) => {
          login.onLost(error);
          for (const other of links) other.cut(error);
          peer.sendWindow.setPaused(false);
        };
      }
      return connection;
    } catch (error) {
      for (const link of links) link.cut(closedError('connection'));
      throw error;
    }
  }

  private constructor(peer: Peer, settings: Settings, login: ConnectOptions) {
    const [username, password] = passwordLogin(login);
    this.extensions = {
      traits: { managementApi: 'rabbitmq' },
      management: (http) => managementOf(peer, settings, http),
      access: () => ({ ...login, username, password, host: settings.host, secure: settings.secure }),
    };
    this.capabilities = capabilitiesOf(settings, peer.consuming.link.majorVersion);
    this.#peer = peer;
    this.#publisher = new Publisher(peer.publishing.link);
  }

  async openSession({ transacted, onLost }: { transacted: boolean; onLost: LossHandler }): Promise<TransportSession> {
    if (!transacted) return new RabbitSession(this.#peer, this.#publisher, undefined);
    const channel = await this.#peer.publishing.link.openChannel();
    const transaction = await TransactedChannel.on(channel);
    const session = new RabbitSession(this.#peer, this.#publisher, transaction);
    void channel.ended.then(async (reason) => {
      if (reason.code === 'CLOSED') return;
      onLost(reason);
      await session.close();
    });
    return session;
  }

  /** A temporary topic is no more than a routing key that nobody else knows. */
  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const { topology } = this.#peer.consuming;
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
    const { consuming, subscriptions, clientId } = this.#peer;
    const queue = durableQueueName(clientId, name);
    const giveUpName = subscriptions.register({ name, shared: false });
    // Quorum queues have no conditional delete.
    const deleting = consuming.topology.run(`Could not delete the subscription ${quote(name)}`, async (channel) => {
      // A quorum queue counts a consumer until it has applied that one's last acknowledgement.
      for (let waited = 0; (await channel.checkQueue(queue)).consumerCount > 0; waited += 50) {
        if (waited >= 1_000)
          throw new JmsError('IN_USE', `The subscription ${quote(name)} has a consumer. Close that first.`);
        await setTimeout(50);
      }
      await channel.deleteQueue(queue);
    });
    await deleting.finally(giveUpName);
  }

  async ping(): Promise<void> {
    const sides = [this.#peer.publishing, this.#peer.consuming];
    await Promise.all(sides.map(({ topology }) => topology.run('Pinging', (channel) => channel.prefetch(1))));
  }

  async close(deadline: Deadline): Promise<void> {
    const { publishing, consuming, sendWindow } = this.#peer;
    // The broker deletes exclusive queues some time after the connection has gone, too late for a quick successor.
    if (this.#releaseClientId) await deadline.race(this.#releaseClientId()).catch(ignore);
    await Promise.all([publishing.link.close(deadline), consuming.link.close(deadline)]);
    sendWindow.setPaused(false);
  }

  async #prepare(): Promise<void> {
    const { clientId, consuming } = this.#peer;
    if (clientId !== undefined) this.#releaseClientId = await this.#peer.lock('client id', clientId);
    await consuming.topology.declareConfigured();
  }
}
