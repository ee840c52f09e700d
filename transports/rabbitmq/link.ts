import { connect, credentials, type Channel, type ChannelModel, type ConfirmChannel } from 'amqplib';
import {
  JmsError,
  closedError,
  connectFailure,
  describeEndpoint,
  ignore,
  otherProtocolIn,
  quote,
  reasonOf,
  silenceAdvice,
  socketOptions,
  type Deadline,
  type LoginOptions,
  type LossHandler,
} from '../../src/transport/toolkit.js';
import { patchConnection } from './amqplib-internals.js';
import { RabbitChannel } from './channel.js';
import { brokerError, replyTextOf } from './errors.js';
import type { Settings } from './settings.js';

/**
 * The users and virtual hosts that a broker has let in. amqplib drops the reason for which a virtual host is refused,
 * so this alone tells a wrong name or permission from a connection limit, which passes. Failover hosts share it.
 */
const admitted = new Set<string>();

/** One TCP connection to the broker. */
export class Link {
  /** Why it has ended, once it has. */
  reason: JmsError | undefined;
  onLost: LossHandler = ignore;
  /** Told when a resource alarm stops the broker from reading this connection, and when that ends. */
  onBlocked: (reason: string | undefined) => void = ignore;
  readonly #model: ChannelModel;
  readonly #socket: AbortController;

  static async open(settings: Settings, login: LoginOptions, role: string, deadline: Deadline): Promise<Link> {
    const socket = new AbortController();
    const { secure, host: hostname, port, heartbeat } = settings;
    const vhost = encodeURIComponent(settings.vhost);
    const url = { protocol: secure ? 'amqps' : 'amqp', hostname, port, vhost, heartbeat: Math.ceil(heartbeat / 1_000) };
    const clientProperties = { connection_name: `${login.clientId ?? 'jmskit'} (${role})` };
    const options = { ...socketOptions(settings, login), noDelay: true, signal: socket.signal, clientProperties };
    const plain = () => connect(url, { ...options, credentials: credentials.plain(...passwordLogin(login)) });
    // Without a user name, a client certificate is the login wherever the server accepts that.
    const connecting =
      login.username === undefined && (login.tls?.cert ?? login.tls?.pfx) !== undefined
        ? connect(url, { ...options, credentials: credentials.external() }).catch((error: unknown) => {
            if (!reasonOf(error).includes('EXTERNAL is not provided')) throw error;
            return plain();
          })
        : plain();
    const access = JSON.stringify([login.username, settings.vhost]);
    try {
      const link = await deadline.race(connecting.then((model) => new Link(model, socket, describeEndpoint(settings))));
      admitted.add(access);
      return link;
    } catch (error) {
      socket.abort();
      throw error instanceof JmsError ? error : handshakeFailure(settings, error, admitted.has(access));
    }
  }

  private constructor(model: ChannelModel, socket: AbortController, where: string) {
    this.#model = model;
    this.#socket = socket;
    patchConnection(model);
    const lose = (cause?: unknown) => {
      if (this.reason !== undefined) return;
      this.reason = new JmsError('CONNECTION_LOST', `The connection to ${where} was lost (${replyTextOf(cause)}).`);
      socket.abort();
      this.onLost(this.reason);
    };
    model.on('error', lose).on('close', lose);
    model.on('blocked', (reason: string) => this.onBlocked(reason)).on('unblocked', () => this.onBlocked(undefined));
  }

  get majorVersion(): number {
    return Number.parseInt(this.#model.connection.serverProperties.version);
  }

  openChannel(): Promise<RabbitChannel> {
    return this.#watch(() => this.#model.createChannel());
  }

  openConfirmChannel(): Promise<RabbitChannel<ConfirmChannel>> {
    return this.#watch(() => this.#model.createConfirmChannel());
  }

  async close(deadline: Deadline): Promise<void> {
    const wasOpen = this.reason === undefined;
    this.reason ??= closedError('connection');
    if (wasOpen) await deadline.race(this.#model.close()).catch(ignore);
    this.cut(this.reason);
  }

  cut(reason: JmsError): void {
    this.reason ??= reason;
    this.#socket.abort();
  }

  async #watch<Kind extends Channel>(open: () => Promise<Kind>): Promise<RabbitChannel<Kind>> {
    try {
      return new RabbitChannel(await open(), this);
    } catch (error) {
      throw this.reason ?? brokerError('Could not open a channel', error);
    }
  }
}

export const passwordLogin = ({ username, password = '' }: LoginOptions): [string, string] =>
  username === undefined ? ['guest', 'guest'] : [username, password];

function handshakeFailure(settings: Settings, error: unknown, wasAdmitted: boolean): JmsError {
  const where = describeEndpoint(settings);
  const text = reasonOf(error);
  const { code } = error as NodeJS.ErrnoException;
  if (typeof code === 'string' && code !== 'ECONNRESET') return connectFailure(settings, error as Error);
  if (text.includes('ACCESS-REFUSED')) {
    const advice = 'Check the user name and password.';
    return new JmsError('AUTHENTICATION_FAILED', `The broker at ${where} refused the login. ${advice}`);
  }
  if (text.includes('Expected ConnectionOpenOk')) {
    const problem = `The broker at ${where} refused the virtual host ${quote(settings.vhost)}.`;
    const advice = 'Check that it exists and is up, that the user may use it, and that no connection limit is reached.';
    return new JmsError(wasAdmitted ? 'CONNECTION_FAILED' : 'NOT_AUTHORIZED', `${problem} ${advice}`);
  }
  const advice = otherProtocolIn(greetingBehind(text), '') ?? silenceAdvice(settings, 'AMQP 0-9-1', 'rabbitmq+ssl://');
  return new JmsError('CONNECTION_FAILED', `Could not connect to ${where} (${replyTextOf(error)}). ${advice}`);
}

/** amqplib takes the fourth to seventh byte of another protocol's greeting for the size of a frame. */
function greetingBehind(error: string): string {
  const size = Number(/Frame size (\d+) /.exec(error)?.[1]);
  // 'P', with or without SASL, and version 1.0.
  if (size === 0x50_00_01_00 || size === 0x50_03_01_00) return 'AMQP';
  // The end of a length, the type WireFormatInfo, and 'Ac'.
  return size % 0x1_00_00_00 === 0x01_41_63 ? 'ActiveMQ' : '';
}
