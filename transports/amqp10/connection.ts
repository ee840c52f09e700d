import type { Connection } from 'rhea';
import {
  JmsError,
  UnsupportedFeatureError,
  hasCode,
  ignore,
  quote,
  type Capabilities,
  type Deadline,
  type Destination,
  type LossHandler,
  type TransportConnection,
  type TransportExtensions,
  type TransportSession,
  type TransportTemporary,
} from '../../src/transport/toolkit.js';
import { destinationTypeOf } from './codec/annotations.js';
import { addressIn, type Channel, type Endpoint } from './endpoint.js';
import { brokerError, type RemoteError } from './errors.js';
import type { Peer } from './peer.js';
import { requireScheduler } from './scheduler-probe.js';
import { AmqpSession } from './session.js';
import { MANUAL_RECEIVER } from './subscription.js';
import { capabilityOf, linkNameFor, sharing } from './terminus.js';

export class AmqpConnection implements TransportConnection {
  readonly broker: string;
  readonly protocol = 'AMQP 1.0';
  readonly extensions: TransportExtensions;
  readonly capabilities: Capabilities;
  readonly #connection: Connection;
  readonly #endpoint: Endpoint;
  readonly #peer: Peer;
  /** For the links that belong to the connection rather than to one of its sessions. */
  #control: Channel | undefined;
  #schedulerCheck: Promise<void> | undefined;

  constructor(connection: Connection, endpoint: Endpoint, peer: Peer, access: TransportExtensions['access']) {
    this.broker = peer.dialect.broker;
    // Management has the filters of a subscription.
    this.extensions = {
      traits: { ...peer.dialect.traits, carriesJavaBodies: true },
      access,
      translateSelector: (selector) => peer.dialect.selectorFor(selector, { kind: 'topic', name: '' }),
    };
    this.capabilities = peer.dialect.capabilities;
    this.#connection = connection;
    this.#endpoint = endpoint;
    this.#peer = peer;
  }

  async openSession({ transacted, onLost }: { transacted: boolean; onLost: LossHandler }): Promise<TransportSession> {
    const channel = this.#peer.openChannel();
    await channel.endpoint.opened;
    channel.endpoint.throwIfEnded();
    channel.endpoint.onLost = onLost;
    return new AmqpSession(this.#peer, channel, transacted, () => this.#checkScheduler());
  }

  /** A temporary destination lasts as long as the link that asked for it. */
  async createTemporary(kind: Destination['kind']): Promise<TransportTemporary> {
    const shape = { kind, name: '', temporary: true };
    const { link, endpoint } = this.#controlChannel().attach(
      `a temporary ${kind}`,
      (session) =>
        session.open_sender({
          target: { dynamic: true, expiry_policy: 'link-detach', capabilities: [capabilityOf(shape)] } as never,
        }),
      (sender) => addressIn(sender.target) !== undefined,
    );
    await endpoint.opened;
    return {
      destination: this.#peer.dialect.destinationAt(addressIn(link.target) ?? '', destinationTypeOf(shape)),
      delete: () => endpoint.close(() => link.close()),
    };
  }

  async deleteSubscription(name: string): Promise<void> {
    const release = this.#peer.claimLinkName(linkNameFor({ name, shared: false }));
    try {
      await this.#attachAndClose(name);
      if (this.capabilities.sharedSubscriptions === 'refused') return;
      // Artemis keeps a shared subscription that has consumers, without saying so.
      const isStillThere = await this.#attachAndClose(name).then(
        () => true,
        (error: unknown) => (hasCode(error, 'NOT_FOUND') ? false : Promise.reject(error)),
      );
      if (isStillThere)
        throw new JmsError('IN_USE', `The subscription ${quote(name)} has a consumer. Close that first.`);
    } finally {
      release();
    }
  }

  async ping(): Promise<void> {
    const channel = this.#peer.openChannel();
    await channel.endpoint.opened;
    await channel.close();
  }

  async close(deadline: Deadline): Promise<void> {
    await deadline.race(this.#endpoint.close(() => this.#connection.close())).catch(ignore);
    this.#endpoint.end(new JmsError('CLOSED', 'The connection is closed.'));
  }

  /** A link with a subscription's name and no source takes it up again, and closing that link deletes it. */
  async #attachAndClose(name: string): Promise<void> {
    const { hasClientId } = this.#peer;
    const options = { ...MANUAL_RECEIVER, name: linkNameFor({ name, shared: !hasClientId }) };
    const { link, endpoint } = this.#controlChannel().attach(
      `the subscription ${quote(name)}`,
      (session) =>
        session.open_receiver({
          ...options,
          ...(!hasClientId && { desired_capabilities: sharing(false) }),
        }),
      (receiver) => addressIn(receiver.source) !== undefined,
    );
    await endpoint.opened;
    await endpoint.close(() => link.close());
    this.#endpoint.throwIfEnded();
    if (link.error) throw brokerError(`The broker kept the subscription ${quote(name)}`, link.error as RemoteError);
  }

  #controlChannel(): Channel {
    if (this.#control === undefined || this.#control.endpoint.reason) this.#control = this.#peer.openChannel();
    return this.#control;
  }

  async #checkScheduler(): Promise<void> {
    if (!this.#peer.dialect.quirks.mayLackScheduler) return;
    await (this.#schedulerCheck ??= this.#probeScheduler().catch((error: unknown) => {
      if (error instanceof UnsupportedFeatureError) throw error;
      // A user who may not create temporary queues can still send with a delay, unchecked.
      if (hasCode(error, 'NOT_AUTHORIZED')) return;
      this.#schedulerCheck = undefined;
      throw error;
    }));
  }

  async #probeScheduler(): Promise<void> {
    const temporary = await this.createTemporary('queue');
    await requireScheduler(this.#peer, temporary.destination).finally(() => temporary.delete());
  }
}
