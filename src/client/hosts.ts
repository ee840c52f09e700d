import { randomInt } from 'node:crypto';
import { invalidArgument } from '../support/errors.js';
import { unsupportedParametersError } from './unsupported-parameters.js';
import { hostAt, readBrokerUrl, withAmpersands, type BrokerUrl, type Host } from './url.js';

/**
 * Reads one URL, an array of them, `failover:(url,url)` or Artemis's `(url,url)`. Its errors repeat no part of a URL
 * that may hold a password.
 */
export function parseHosts(url: string | readonly string[]): Host[] {
  const lists = [url].flat().map((text) => urlsIn(text.trim()));
  const urls = lists.flat();
  // With mixed schemes, a failover could change what the broker can do, or drop TLS.
  const [first] = urls as [BrokerUrl];
  if (urls.some(({ scheme, address }) => scheme !== first.scheme || address.secure !== first.address.secure))
    throw invalidArgument('The URLs of a failover list must all have the same scheme, and all or none use TLS.');
  const unsupported = urls.flatMap((each) => each.unsupported);
  if (unsupported.length > 0) throw unsupportedParametersError(unsupported, first.scheme);
  return lists.flatMap(inOrderOfUse).map(hostAt);
}

function urlsIn(text: string): BrokerUrl[] {
  const isFailover = /^failover:/i.test(text);
  if (!isFailover && !text.startsWith('(')) return [readBrokerUrl(text)];
  const rest = text.replace(/^failover:(?:\/\/)?/i, '');
  const [, list, query = ''] = rest.startsWith('(') ? (/^\((.*?)\)\/?(?:\?(.*))?$/s.exec(rest) ?? []) : [rest, rest];
  if (!list?.trim()) throw invalidArgument('A failover URL is of the form failover:(amqp10://one,amqp10://two).');
  return splitList(list).map((each) => readBrokerUrl(each, isFailover ? query : withAmpersands(query)));
}

/** A comma within a query separates two URLs only if a scheme follows it, as a parameter's value may be a list too. */
function splitList(list: string): string[] {
  const urls: string[] = [];
  for (const part of list.split(',')) {
    const continuesQuery = urls.at(-1)?.includes('?') && !/^\s*[a-z][a-z\d+.-]*:\/\//i.test(part);
    urls.push(continuesQuery ? [urls.pop(), part].join(',') : part);
  }
  return urls;
}

function inOrderOfUse(urls: readonly BrokerUrl[]): BrokerUrl[] {
  const start = urls.some(({ java }) => java.randomize) ? randomInt(urls.length) : 0;
  return [...urls.slice(start), ...urls.slice(0, start)];
}
