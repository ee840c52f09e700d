import { logIgnored } from '../support/debug.js';
import { invalidArgument } from '../support/errors.js';
import { getOwn } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { LoginOptions, Transport } from '../transport/port.js';
import { SCHEMES, isSecure, type Address, type ParameterType, type Scheme } from './schemes.js';
import { withPortCheck } from './usual-ports.js';

const ENCODING_ADVICE = 'Percent-encode special characters in a user name or password, or pass them as options.';

/** An error repeats only the scheme of a malformed URL, because any other part may be a piece of the password. */
export function parseBrokerUrl(text: string): { transport: Transport; login: LoginOptions } {
  const source = text.trim();
  const [, schemeName = '', rest = ''] = /^([a-z][a-z\d+.-]*):\/\/(.*)$/is.exec(source) ?? [];
  const scheme = getOwn(SCHEMES, schemeName.toLowerCase());
  if (scheme === undefined) throw unknownScheme(schemeName.toLowerCase(), source);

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

  const address: Address = {
    host: url.hostname.replace(/^\[(.*)]$/, '$1'),
    port: url.port === '' ? undefined : Number(url.port),
    secure: isSecure(schemeName.toLowerCase()),
    path: decode(path ?? ''),
    parameters: parametersOf(url, scheme),
  };
  let loading: Promise<Transport> | undefined;
  const transport: Transport = {
    async connect(options, deadline) {
      loading ??= scheme.load(address);
      return (await loading).connect(options, deadline);
    },
  };
  const { port } = address;
  return {
    transport:
      port === undefined ? transport : withPortCheck(transport, schemeName.toLowerCase(), { ...address, port }),
    login: { username: decode(url.username), password: decode(url.password) },
  };
}

function adviceOn(rest: string): string {
  if (/^[^@]*,[^@]*$/.test(rest)) return "For several hosts, give 'url' an array of URLs.";
  return rest.includes('@') || !rest.includes('/') ? ENCODING_ADVICE : 'It takes no path.';
}

function unknownScheme(name: string, source: string): Error {
  const [, java] = /^\(?(tcp|nio|ssl|nio\+ssl):\/\//i.exec(source) ?? [];
  if (java !== undefined) {
    const ssl = /ssl/i.test(java) ? '+ssl' : '';
    const ways = `amqp10${ssl}:// with the broker's AMQP port, or stomp${ssl}:// with its STOMP port`;
    return invalidArgument(`${java}:// is a Java client's URL, for OpenWire or Core. Use ${ways}.`);
  }
  const known = Object.keys(SCHEMES).map((scheme) => `${scheme}://`);
  const found = name === '' ? 'has no scheme' : `starts with ${quote(`${name}://`)}`;
  return invalidArgument(`The broker URL ${found}, but must start with one of ${known.join(', ')}.`);
}

function parametersOf(url: URL, { parameters }: Scheme): Address['parameters'] {
  const entries = Array.from(url.searchParams, ([name, text]) => {
    const type = getOwn(parameters, name);
    if (type !== undefined) return [name, parameterValue(name, text, type)] as const;
    const known = Object.keys(parameters).join(', ') || 'none';
    throw invalidArgument(`The broker URL has the unknown parameter ${quote(name)}. It may have: ${known}.`);
  });
  return Object.fromEntries(entries);
}

function parameterValue(name: string, text: string, type: ParameterType): number | boolean | string {
  if (type === 'text') return text;
  if (type === 'number') {
    if (/^\d{1,9}$/.test(text)) return Number(text);
    throw invalidArgument(`The URL parameter '${name}' must be a whole number.`);
  }
  const words = type === 'boolean' ? ['true', 'false'] : type;
  if (!words.includes(text)) throw invalidArgument(`The URL parameter '${name}' must be ${words.join(' or ')}.`);
  return type === 'boolean' ? text === 'true' : text;
}

function decode(component: string): string | undefined {
  try {
    return decodeURIComponent(component) || undefined;
  } catch (error) {
    logIgnored('decoding a part of the broker URL', error);
    throw invalidArgument(`The broker URL has a % that begins no escape. ${ENCODING_ADVICE}`);
  }
}
