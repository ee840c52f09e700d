import { randomUUID } from 'node:crypto';
import type { Connection, EventContext } from 'rhea';
import {
  JmsError,
  describeEndpoint,
  openSocket,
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
import { AmqpResource } from './resource.js';
import { brokerError, type ErrorCondition } from './errors.js';
import { startConnection } from './rhea-internals.js';

const CHECKS_PER_HEARTBEAT = 4;

/** Opens the socket, logs in and exchanges open frames. The socket is destroyed when the returned resource ends. */
export async function handshake(
  endpoint: Endpoint,
  heartbeat: number,
  login: ConnectOptions,
  deadline: Deadline,
): Promise<{ connection: Connection; resource: AmqpResource }> {
  const socket = await openSocket(endpoint, login, deadline);
  const hostAndPort = describeEndpoint(endpoint);
  const resource = new AmqpResource();
  let firstBytes = '';
  socket.once('data', (chunk: Buffer) => {
    firstBytes = chunk.toString('latin1', 0, 32);
  });

  const disconnect = (cause?: unknown) => {
    const detail = cause === undefined ? '' : ` (${printable(reasonOf(cause))})`;
    const error =
      resource.isOpen || resource.isClosing
        ? new JmsError('CONNECTION_LOST', `The connection to ${hostAndPort} was lost${detail}.`)
        : new JmsError(
            'CONNECTION_FAILED',
            `Could not connect to ${hostAndPort}${detail}. ${diagnose(firstBytes, endpoint)}`,
          );
    resource.end(error);
  };
  const { connection, stop } = startConnection(socket, connectionOptions(endpoint, heartbeat, login), disconnect);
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
    // A broker that refuses the connection opens it with this property, and gives its reason in the close frame that
    // follows.
    const properties = connection.properties as Record<string, unknown> | null | undefined;
    if (!properties?.['amqp:connection-establishment-failed']) resource.markOpen();
  });
  connection.on('connection_close', ({ error }: EventContext) =>
    resource.end(closeReason(resource, hostAndPort, (connection.error ?? error) as ErrorCondition | undefined)),
  );

  const stopWatching = deadline.watch((error) => resource.end(error));
  await resource.opened;
  stopWatching();
  return { connection, resource };
}

function connectionOptions(
  { host }: Endpoint,
  heartbeat: number,
  { username, password = '', clientId }: ConnectOptions,
) {
  // jmskit supplies the SASL mechanisms, because rhea logs in anonymously when the password is empty, and because
  // Classic requires SASL.
  const mechanism = (response: string) => ({
    start: (done: (error: undefined, bytes: Buffer) => void) => done(undefined, Buffer.from(response)),
  });
  return {
    host,
    hostname: host,
    // Artemis implements noLocal by comparing container ids, so a connection without a client id needs a unique one
    // too.
    container_id: clientId ?? `jmskit-${randomUUID()}`,
    desired_capabilities: ['sole-connection-for-container'],
    sasl_mechanisms: username
      ? { PLAIN: mechanism(`\0${username}\0${password}`) }
      : { ANONYMOUS: mechanism('anonymous') },
    idle_time_out: heartbeat || undefined,
  };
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
  if (error?.condition !== 'amqp:unauthorized-access')
    return brokerError(`The broker at ${hostAndPort} refused the connection`, error, 'CONNECTION_FAILED');
  // rhea produces this text when it finds no common SASL mechanism and so has sent no login.
  const offered = /^No suitable mechanism; server supports (.*)/.exec(error.description ?? '')?.[1];
  if (offered !== undefined) {
    const problem = `The broker at ${hostAndPort} offers only the SASL mechanisms ${quote(offered)}.`;
    return new JmsError(
      'AUTHENTICATION_FAILED',
      `${problem} jmskit uses PLAIN with a user name, and ANONYMOUS without.`,
    );
  }
  // The broker's text is left out, because it can quote the login.
  return new JmsError(
    'AUTHENTICATION_FAILED',
    `The broker at ${hostAndPort} refused the login. Check the user name and password.`,
  );
}

function diagnose(firstBytes: string, endpoint: Endpoint): string {
  const other =
    firstBytes.startsWith('AMQP') && firstBytes.charCodeAt(5) === 1
      ? undefined
      : otherProtocolIn(firstBytes, 'amqp10+ssl://');
  return other ?? silenceAdvice(endpoint, 'AMQP 1.0', 'amqp10+ssl://');
}
