import { randomUUID } from 'node:crypto';
import type { Connection, EventContext } from 'rhea';
import {
  JmsError,
  describeEndpoint,
  ignoreError,
  openSocket,
  handshakeFailure,
  otherProtocolIn,
  printable,
  quote,
  reasonOf,
  silenceAdvice,
  watchForSilence,
  type ConnectOptions,
  type Deadline,
  type Endpoint,
} from '../../src/transport/toolkit.js';
import { isQpid } from './dialects/detect.js';
import { AmqpResource } from './resource.js';
import { brokerError, type ErrorCondition } from './errors.js';
import { startConnection } from './rhea-internals.js';
import { SaslLogin } from './rhea-sasl.js';
import { SessionEndpoint } from './session-endpoint.js';

const CHECKS_PER_HEARTBEAT = 4;

export interface Handshake {
  readonly connection: Connection;
  readonly resource: AmqpResource;
  /** The SASL mechanisms that the server has offered. */
  readonly mechanisms: readonly unknown[];
}

/** Called when the server's open frame has arrived, even if the server then refuses the connection. */
export type OnOpenFrame = (connection: Connection) => void;

interface OpenOptions {
  readonly heartbeat: number;
  /** The host that the open frame names. */
  readonly hostname: string;
  /** The virtual host that `hostname` stands for, if the application has named one. */
  readonly vhost: string | undefined;
  readonly onOpenFrame?: OnOpenFrame | undefined;
}

/** Opens the socket, logs in and exchanges open frames. The socket is destroyed when the returned resource ends. */
export async function handshake(
  endpoint: Endpoint,
  { heartbeat, hostname, vhost, onOpenFrame }: OpenOptions,
  login: ConnectOptions,
  deadline: Deadline,
): Promise<Handshake> {
  const socket = await openSocket(endpoint, login, deadline);
  const hostAndPort = describeEndpoint(endpoint);
  const resource = new AmqpResource();
  let firstBytes = '';
  socket.once('data', (chunk: Buffer) => {
    firstBytes = chunk.toString('latin1', 0, 32);
  });

  const disconnect = (cause?: unknown) => {
    const detail = cause === undefined ? '' : ` (${printable(reasonOf(cause))})`;
    if (resource.isOpen || resource.isClosing) {
      resource.end(new JmsError('CONNECTION_LOST', `The connection to ${hostAndPort} was lost${detail}.`));
      return;
    }
    const advice = sasl.isAccepted ? adviceAfterLogin(vhost) : diagnose(firstBytes, endpoint);
    resource.end(handshakeFailure(`Could not connect to ${hostAndPort}${detail}. ${advice}`, firstBytes));
  };
  const sasl = new SaslLogin(login, (reason) =>
    resource.end(
      new JmsError('AUTHENTICATION_FAILED', `The login to ${hostAndPort} was abandoned, because ${reason}.`),
    ),
  );
  const options = {
    host: endpoint.host,
    hostname,
    // Artemis implements noLocal by comparing container ids, so a connection without a client id needs a unique one
    // too.
    container_id: login.clientId ?? `jmskit-${randomUUID()}`,
    desired_capabilities: ['sole-connection-for-container'],
    // Classic requires SASL, even without a login.
    sasl_mechanisms: sasl.mechanisms,
    idle_time_out: heartbeat || undefined,
  };
  const { connection, stop } = startConnection(socket, options, disconnect);
  sasl.attachTo(connection);
  resource.whenEnded(stop);
  if (heartbeat > 0)
    resource.whenEnded(
      watchForSilence(socket, heartbeat / CHECKS_PER_HEARTBEAT, 2 * CHECKS_PER_HEARTBEAT, () =>
        disconnect('no heartbeat came'),
      ),
    );
  socket.on('close', () => disconnect());
  connection.on('error', disconnect).on('protocol_error', disconnect);
  connection.on('disconnected', ({ error }: EventContext) => disconnect(error));
  connection.on('connection_open', () => {
    onOpenFrame?.(connection);
    // A broker that refuses the connection opens it with this property, and gives its reason in the close frame that
    // follows.
    const properties = connection.properties as Record<string, unknown> | null | undefined;
    if (properties?.['amqp:connection-establishment-failed']) return;
    if (isQpid(connection) || vhost !== undefined) confirmOpen(connection, resource);
    else resource.markOpen();
  });
  connection.on('connection_close', ({ error }: EventContext) =>
    resource.end(closeReason(resource, hostAndPort, (connection.error ?? error) as ErrorCondition | undefined)),
  );

  const stopWatching = deadline.watch((error) => resource.end(error));
  await resource.opened;
  stopWatching();
  return { connection, resource, mechanisms: sasl.offered };
}

/** Some servers refuse a virtual host with an ordinary open frame and then a close frame. Beginning a session shows that. */
function confirmOpen(connection: Connection, resource: AmqpResource): void {
  const trial = new SessionEndpoint(connection, resource);
  void trial.resource.opened
    .then(() => trial.close())
    .catch(ignoreError('beginning the first session'))
    .finally(() => resource.markOpen());
}

function closeReason(resource: AmqpResource, hostAndPort: string, error: ErrorCondition | undefined): JmsError {
  if (resource.isClosing) return new JmsError('CLOSED', 'The connection is closed.');
  if (resource.isOpen)
    return new JmsError(
      'CONNECTION_LOST',
      brokerError(`The broker at ${hostAndPort} closed the connection`, error).message,
    );
  if (error?.info?.['invalid-field'] === 'container-id') {
    return new JmsError('IN_USE', `Another connection to ${hostAndPort} has this client id. Give each its own.`);
  }
  if (error?.condition !== 'amqp:unauthorized-access' || /virtual host|vhost/.test(error.description ?? ''))
    return brokerError(`The broker at ${hostAndPort} refused the connection`, error, 'CONNECTION_FAILED');
  // rhea produces this text when it finds no common SASL mechanism and so has sent no login.
  const offered = /^No suitable mechanism; server supports (.*)/.exec(error.description ?? '')?.[1];
  if (offered !== undefined) {
    const problem = `The broker at ${hostAndPort} offers only the SASL mechanisms ${quote(offered)}.`;
    return new JmsError(
      'AUTHENTICATION_FAILED',
      `${problem} jmskit uses PLAIN or SCRAM-SHA-256 with a user name, and ANONYMOUS without.`,
    );
  }
  // The broker's text is left out, because it can quote the login.
  return new JmsError(
    'AUTHENTICATION_FAILED',
    `The broker at ${hostAndPort} refused the login. Check the user name and password.`,
  );
}

/** RabbitMQ refuses a virtual host by disconnecting, and gives its reason only in its log. */
function adviceAfterLogin(vhost: string | undefined): string {
  const host =
    vhost === undefined ? "default virtual host (the option 'vhost' names another)" : `virtual host ${quote(vhost)}`;
  return `The broker accepted the login, and then gave no reason. Check that the ${host} exists, that the user has access to it, and the broker's connection limits.`;
}

function diagnose(firstBytes: string, endpoint: Endpoint): string {
  const other =
    firstBytes.startsWith('AMQP') && firstBytes.charCodeAt(5) === 1
      ? undefined
      : otherProtocolIn(firstBytes, 'amqp10+ssl://');
  return other ?? silenceAdvice(endpoint, 'AMQP 1.0', 'amqp10+ssl://');
}
