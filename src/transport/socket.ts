import net from 'node:net';
import tls from 'node:tls';
import type { Deadline } from '../support/deadline.js';
import { JmsError, invalidArgument, reasonOf } from '../support/errors.js';
import { atEndOfTick } from '../support/event-loop.js';
import type { LoginOptions } from './port.js';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  /** Whether to use TLS. */
  readonly secure: boolean;
}

export const describeEndpoint = ({ host, port }: Endpoint): string =>
  `${net.isIPv6(host) ? `[${host}]` : host}:${port}`;

/** The advice for a server that accepted the connection and then closed it without sending anything. */
export const silenceAdvice = ({ secure }: Endpoint, protocol: string, secureScheme: string): string =>
  `Check that the port speaks ${protocol} (61616 is often OpenWire), and whether it needs ${secure ? 'a client certificate (tls.cert and tls.key) or a URL without TLS' : secureScheme}.`;

/** Opens a TCP or TLS connection with Nagle's algorithm off. The caller has to listen for its errors. */
export async function openSocket(endpoint: Endpoint, login: LoginOptions, deadline: Deadline): Promise<net.Socket> {
  const socket = createSocket(endpoint, login);
  const opened = new Promise<void>((resolve, reject) => {
    socket.once(endpoint.secure ? 'secureConnect' : 'connect', resolve);
    socket.on('error', (cause) => reject(connectFailure(endpoint, cause)));
  });
  try {
    await deadline.race(opened);
    return socket.setNoDelay(true);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Corks the socket, so that everything that is written within this tick leaves in one write. */
export function corkForTick(socket: net.Socket): void {
  if (socket.writableCorked > 0) return;
  socket.cork();
  atEndOfTick(() => socket.uncork());
}

/**
 * Calls `onSilence` when `checks` consecutive checks have found no new bytes. Checks are counted instead of time, so
 * that a busy process first reads what has arrived. Returns a function that stops the watch.
 */
export function watchForSilence(
  socket: net.Socket,
  interval: number,
  checks: number,
  onSilence: () => void,
): () => void {
  let bytesRead = socket.bytesRead;
  let silent = 0;
  const timer = setInterval(() => {
    silent = socket.bytesRead === bytesRead ? silent + 1 : 0;
    bytesRead = socket.bytesRead;
    if (silent >= checks) onSilence();
  }, interval);
  return () => clearInterval(timer);
}

function createSocket(endpoint: Endpoint, login: LoginOptions): net.Socket {
  const options = socketOptions(endpoint, login);
  try {
    return endpoint.secure ? tls.connect(options) : net.connect(options);
  } catch (error) {
    throw refusedSocketOptions(error);
  }
}

/** The options for `net.connect` or `tls.connect`, which also suit a driver that opens the socket itself. */
export function socketOptions({ host, port, secure }: Endpoint, login: LoginOptions) {
  if (!secure && login.tls !== undefined) {
    const advice = 'Use a +ssl or https URL.';
    throw invalidArgument(`The option 'tls' is set, but the connection would not be encrypted. ${advice}`);
  }
  const route = { host, port, localAddress: login.localAddress };
  if (!secure) return route;
  const options = { servername: net.isIP(host) ? undefined : host, ...(login.tls as tls.ConnectionOptions), ...route };
  try {
    return { ...options, secureContext: options.secureContext ?? tls.createSecureContext(options) };
  } catch (error) {
    throw refusedSocketOptions(error);
  }
}

/**
 * The original error is not attached as the cause, because Node.js quotes the bad value, which may be a private key.
 */
function refusedSocketOptions(error: unknown): JmsError {
  const code = (error as NodeJS.ErrnoException).code ?? 'no code';
  return invalidArgument(`Node.js refused the option 'tls' or 'localAddress' (${code}).`);
}

/**
 * Recognizes another protocol in the first bytes from a server, and returns advice on the wrong port. `secureScheme` is
 * the URL scheme to suggest for TLS.
 */
export function otherProtocolIn(greeting: string, secureScheme: string): string | undefined {
  if (isOpenWire(greeting)) {
    return "That port speaks OpenWire. Use the port of the broker's AMQP (usually 5672) or STOMP (61613) connector.";
  }
  if (greeting.startsWith('AMQP\0\0\t')) return 'That port speaks AMQP 0-9-1, as RabbitMQ does. Use rabbitmq://.';
  if (greeting.startsWith('AMQP')) return 'That port speaks AMQP 1.0. Use amqp10://.';
  if (greeting.startsWith('HTTP/')) return "That port speaks HTTP. Use the broker's messaging port.";
  return greeting.startsWith('\x15\x03') ? `That port expects TLS. Use ${secureScheme}.` : undefined;
}

function adviceOn(code: string, { secure }: Endpoint): string {
  if (/ALERT.*(?:CERT|UNKNOWN_CA)/.test(code))
    return 'Pass a client certificate that it trusts as tls.cert and tls.key.';
  if (code.startsWith('HPE_')) return 'Check that the port speaks HTTP, and whether it needs hornetq+https://.';
  if (/CERT|SIGNATURE/.test(code)) {
    return "Pass the authority that signed the broker's certificate as tls.ca, and connect by a name that it lists.";
  }
  return `Check that the broker is running${secure ? ' with TLS' : ''} at that host and port.`;
}

export function connectFailure(endpoint: Endpoint, cause: NodeJS.ErrnoException): JmsError {
  const advice = adviceOn(cause.code ?? '', endpoint);
  // OpenSSL surrounds its reason with a memory address, a source file and a line number, which help no user.
  const reason = /:SSL routines:[^:]*:([^:]+):/.exec(reasonOf(cause))?.[1] ?? reasonOf(cause).trim();
  const problem = `Could not connect to ${describeEndpoint(endpoint)}: ${reason}.`;
  return new JmsError('CONNECTION_FAILED', `${problem} ${advice}`, { cause });
}

const isOpenWire = (greeting: string) => greeting.slice(0, 16).includes('ActiveMQ');

const openWireFailures = new WeakSet<object>();

/** The error for a connection that the server has ended after `greeting`, its first bytes. */
export function handshakeFailure(text: string, greeting: string): JmsError {
  const error = new JmsError('CONNECTION_FAILED', text);
  if (isOpenWire(greeting)) openWireFailures.add(error);
  return error;
}

export const wasGreetedInOpenWire = (error: unknown): boolean =>
  error instanceof JmsError && openWireFailures.has(error);
