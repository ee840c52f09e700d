import { withConnectTimeout } from '../connection/failover.js';
import { logIgnored } from '../support/debug.js';
import { invalidArgument } from '../support/errors.js';
import { defined, getOwn } from '../support/objects.js';
import { quote } from '../support/text.js';
import { LOGIN_RULES } from '../transport/login-rules.js';
import type { LoginOptions, Transport } from '../transport/port.js';
import type { TlsOptions } from '../transport/tls-options.js';
import type { JavaSettings } from './java-parameters.js';
import { withOpenWireCheck } from './java-port.js';
import { SCHEMES, isSecure, type Address, type Scheme } from './schemes.js';
import { unsupportedParametersError } from './unsupported-parameters.js';
import { readParameters, type HostParameters } from './url-parameters.js';
import { withPortCheck } from './usual-ports.js';

const ENCODING_ADVICE = 'Percent-encode special characters in a user name or password, or pass them as options.';

const JAVA_PORT = 61_616;

/** The parts of one host's URL. */
export interface BrokerUrl extends Omit<HostParameters, 'parameters'> {
  readonly schemeName: string;
  readonly scheme: Scheme;
  readonly address: Address;
  readonly login: LoginOptions;
}

export interface Host {
  readonly transport: Transport;
  readonly login: LoginOptions;
  readonly java: JavaSettings;
}

export function parseBrokerUrl(text: string): Host {
  const url = readBrokerUrl(text);
  if (url.unsupported.length > 0) throw unsupportedParametersError(url.unsupported, url.scheme);
  return hostAt(url);
}

/** Artemis lets a semicolon separate parameters. */
export const withAmpersands = (query: string): string => query.replaceAll(/;(?=[\w.-]+=|$)/g, '&');

/** Java takes an `@` as it is in the value of a login parameter. Elsewhere in a query it ends a malformed password. */
const withEncodedLogin = (text: string) =>
  text.replaceAll(/[?&;][\w.]*(?:user|username|password|clientID)=[^&]*/gi, (found) => found.replaceAll('@', '%40'));

/**
 * `sharedQuery` is that of the list which the URL is in. An error repeats only the scheme of a malformed URL, because
 * any other part may be a piece of the password.
 */
export function readBrokerUrl(text: string, sharedQuery = ''): BrokerUrl {
  const trimmed = text.trim();
  const queryStart = trimmed.includes('?') ? trimmed.indexOf('?') : trimmed.length;
  const source = trimmed.slice(0, queryStart) + withEncodedLogin(trimmed.slice(queryStart));
  const [, written = '', rest = ''] = /^([a-z][a-z\d+.-]*):\/\/(.*)$/is.exec(source) ?? [];
  const schemeName = written.toLowerCase();
  const scheme = getOwn(SCHEMES, schemeName);
  if (scheme === undefined) throw unknownScheme(schemeName);

  const [whole, path] = /^(?:[^@/?#\s]*@)?[^@/?#\s]*(?:\/([^@?#\s]*))?(?:\?[^@#\s]*)?$/.exec(rest) ?? [];
  const isPlain = whole !== undefined && (scheme.hasPath ?? !path) && URL.canParse(source);
  if (!isPlain)
    throw invalidArgument(
      `The broker URL is not of the form ${schemeName}://user:password@host:port. ${adviceOn(rest)}`,
    );
  const url = new URL(source);
  if (!scheme.isLocal && url.hostname === '')
    throw invalidArgument(`The broker URL has no host, as in ${schemeName}://localhost.`);
  if (scheme.isLocal && url.port !== '') throw invalidArgument(`A ${schemeName}:// URL has no port.`);

  const own = scheme.isJavaOnly ? withAmpersands(url.search) : url.search;
  const { parameters, java, unsupported } = readParameters(scheme, { own, shared: sharedQuery });
  const defaultPort = scheme.isJavaOnly ? JAVA_PORT : undefined;
  const address: Address = {
    host: url.hostname.replace(/^\[(.*)]$/, '$1'),
    port: url.port === '' ? defaultPort : Number(url.port),
    secure: isSecure(schemeName) || java.secure === true,
    path: decode(path ?? ''),
    parameters,
  };
  const login = defined({
    ...loginOf(java),
    username: decode(url.username) ?? java.username,
    password: decode(url.password) ?? java.password,
    tls: address.secure ? tlsOf(java) : undefined,
  });
  return { schemeName, scheme, address, login, java, unsupported };
}

export function hostAt({ schemeName, scheme, address, login, java }: BrokerUrl): Host {
  let loading: Promise<Transport> | undefined;
  let transport: Transport = {
    async connect(options, deadline) {
      loading ??= scheme.load(address);
      return (await loading).connect(options, deadline);
    },
  };
  const { port } = address;
  if (port !== undefined) {
    transport = withPortCheck(transport, schemeName, { ...address, port });
    if (scheme.isJavaOnly) transport = withOpenWireCheck(transport, schemeName, { ...address, port });
  }
  if (java.connectTimeout !== undefined) transport = withConnectTimeout(transport, java.connectTimeout);
  return { transport, login, java };
}

function loginOf({ username, password, clientId, localAddress }: JavaSettings): LoginOptions {
  const login = defined({ username, password, clientId, localAddress });
  for (const [name, value] of Object.entries(login)) {
    const { test, expected } = LOGIN_RULES[name as keyof typeof login];
    if (!test(value)) throw invalidArgument(`The URL parameter for '${name}' must be ${expected}.`);
  }
  return login;
}

function tlsOf({ trustsAll, verifiesHost, servername }: JavaSettings): TlsOptions | undefined {
  const tls = defined({
    rejectUnauthorized: trustsAll ? false : undefined,
    checkServerIdentity: verifiesHost === false ? () => undefined : undefined,
    servername,
  });
  return Object.keys(tls).length > 0 ? tls : undefined;
}

function adviceOn(rest: string): string {
  if (/^[^@]*,[^@]*$/.test(rest)) return "For several hosts, give 'url' an array of URLs.";
  return rest.includes('@') || !rest.includes('/') ? ENCODING_ADVICE : 'It takes no path.';
}

function unknownScheme(name: string): Error {
  const known = Object.keys(SCHEMES).map((scheme) => `${scheme}://`);
  const found = name === '' ? 'has no scheme' : `starts with ${quote(`${name}://`)}`;
  return invalidArgument(`The broker URL ${found}, but must start with one of ${known.join(', ')}.`);
}

function decode(component: string): string | undefined {
  try {
    return decodeURIComponent(component) || undefined;
  } catch (error) {
    logIgnored('decoding a part of the broker URL', error);
    throw invalidArgument(`The broker URL has a % that begins no escape. ${ENCODING_ADVICE}`);
  }
}
