import http from 'node:http';
import https from 'node:https';
import { JmsError, type Connection, type JmsErrorCode } from '../index.js';
import type { Deadline } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { invalidArgument, reasonOf } from '../support/errors.js';
import { isRecord } from '../support/objects.js';
import { is } from '../support/options.js';
import { printable, truncate } from '../support/text.js';
import type { ManagementHttp } from '../transport/management.js';
import type { BrokerAccess } from '../transport/port.js';
import { describeEndpoint, socketOptions } from '../transport/socket.js';
import { traitsOf, type BrokerTraits } from '../transport/broker-traits.js';

const MAX_RESPONSE_BYTES = 64 * 2 ** 20;

const CODES: Readonly<Record<number, JmsErrorCode>> = { 401: 'AUTHENTICATION_FAILED', 403: 'NOT_AUTHORIZED' };

/** Where each broker serves its management API by default. `ports` lists the plain port, and then the TLS port. */
const DEFAULTS = {
  jolokia: { what: 'Jolokia', ports: [8161, 8443], path: '/api/jolokia' },
  rabbitmq: { what: "RabbitMQ's management plugin", ports: [15_672, 15_671], path: '' },
} as const;

function isDecodable(text: string): boolean {
  try {
    decodeURIComponent(text);
    return true;
  } catch (error) {
    logIgnored('decoding the login of the management URL', error);
    return false;
  }
}

export const managementUrlRule = is.rule(
  'an http:// or https:// URL without a query, its login percent-encoded',
  (value) => {
    if (typeof value !== 'string' || !/^https?:\/\/[^?#]+$/i.test(value) || !URL.canParse(value)) return false;
    const { username, password, pathname } = new URL(value);
    return isDecodable(`${username}:${password}`) && !pathname.includes('@');
  },
);

/** The management API's address and login. A login that the broker gets over TLS is never sent unencrypted. */
export function managementAccess(
  api: BrokerTraits['managementApi'],
  access: BrokerAccess | undefined,
  url: string | undefined,
) {
  const { what, ports, path } = DEFAULTS[api === 'rabbitmq' ? 'rabbitmq' : 'jolokia'];
  if (url === undefined) {
    if (access === undefined) throw invalidArgument(`Say where ${what} is with 'managementUrl'.`);
    return { ...access, what, path, port: ports[access.secure ? 1 : 0] };
  }
  const given = new URL(url);
  const secure = given.protocol === 'https:';
  const login = given.username
    ? { username: decodeURIComponent(given.username), password: decodeURIComponent(given.password) }
    : (secure || !access?.secure) && { username: access?.username, password: access?.password };
  return {
    what,
    secure,
    ...login,
    tls: secure ? access?.tls : undefined,
    localAddress: access?.localAddress,
    host: given.hostname.replace(/^\[(.*)]$/, '$1'),
    port: Number(given.port || (secure ? 443 : 80)),
    path: given.pathname.replace(api === 'rabbitmq' ? /(?:\/api)?\/*$/ : /\/*$/, ''),
  };
}

/** Creates the HTTP client. It follows no redirect and uses no proxy, so that the login reaches no other host. */
export function managementHttp(connection: Connection, url: string | undefined, deadline: Deadline): ManagementHttp {
  return async (method, path, body) => {
    const access = managementAccess(traitsOf(connection).managementApi, connection.extensions?.access?.(), url);
    const { what, username, password = '', secure } = access;
    const where = `${what} at ${describeEndpoint(access)}`;
    const options = {
      ...socketOptions(access, access),
      method,
      path: access.path + path,
      agent: false,
      auth: username && `${username}:${password}`,
      // Jolokia refuses a request without an Origin header.
      headers: {
        'content-type': 'application/json',
        origin: `${secure ? 'https' : 'http'}://${describeEndpoint(access)}`,
      },
    };
    deadline.throwIfExpired();
    const { status, text } = await sendRequest((secure ? https : http).request(options), body, deadline).catch(
      (cause: unknown) => {
        if (cause instanceof JmsError) throw cause;
        const advice = "Check that it is enabled, or set 'managementUrl'.";
        throw new JmsError('CONNECTION_FAILED', `Could not reach ${where}: ${reasonOf(cause).trim()}. ${advice}`);
      },
    );
    const json = parseResponse(text);
    if (status < 300 && (json !== undefined || text === '')) return json;
    throw responseError(where, status, json);
  };
}

async function sendRequest(request: http.ClientRequest, body: unknown, deadline: Deadline) {
  const stopWatching = deadline.watch((error) => request.destroy(error));
  try {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      request.on('response', resolve).on('error', reject).end(JSON.stringify(body));
    });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_RESPONSE_BYTES) {
        throw new JmsError('LIMIT_EXCEEDED', 'The answer of the management API is larger than 64 MiB.');
      }
      chunks.push(chunk);
    }
    return { status: response.statusCode ?? 0, text: Buffer.concat(chunks).toString() };
  } finally {
    stopWatching();
  }
}

function parseResponse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    logIgnored('parsing a response of the management API', error);
    return undefined;
  }
}

function responseError(where: string, status: number, json: unknown): JmsError {
  const given = isRecord(json) ? (json.reason ?? json.error) : undefined;
  const reason = typeof given === 'string' ? `: ${printable(truncate(given, 500))}` : '';
  const code = CODES[status];
  if (code)
    return new JmsError(code, `${where} refused the user${reason}. Put a login that may manage in 'managementUrl'.`);
  if (reason)
    return new JmsError(status === 404 ? 'NOT_FOUND' : 'BROKER_REFUSED', `${where} answered ${status}${reason}.`);
  return new JmsError(
    'CONNECTION_FAILED',
    `Found no ${where}: it answered ${status} without JSON. Check 'managementUrl'.`,
  );
}
