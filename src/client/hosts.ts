import { randomInt } from 'node:crypto';
import { invalidArgument } from '../support/errors.js';
import { parseBrokerUrl } from './url.js';

type Host = ReturnType<typeof parseBrokerUrl>;

/** Reads one URL, an array of them, or `failover:(url,url)`. Its errors repeat no part of a URL, which may hold a password. */
export function parseHosts(url: string | readonly string[]): Host[] {
  const urls = [url].flat().flatMap((text) => (/^\s*failover:/i.test(text) ? failoverList(text.trim()) : [text]));
  const hosts = urls.map(parseBrokerUrl);
  // With mixed schemes, a failover could change what the broker can do, or drop TLS.
  if (new Set(urls.map((text) => text.trim().split(':', 1)[0]?.toLowerCase())).size > 1) {
    throw invalidArgument('The URLs of a failover list must all have the same scheme.');
  }
  return hosts;
}

function failoverList(text: string): string[] {
  const rest = text.replace(/^failover:(?:\/\/)?/i, '');
  const [, list, query = ''] = rest.startsWith('(') ? (/^\((.*)\)(?:\?([^()]*))?$/s.exec(rest) ?? []) : [rest, rest];
  if (!list?.trim()) throw invalidArgument('A failover URL is of the form failover:(amqp10://one,amqp10://two).');
  if (!/^(?:randomize=(?:true|false))?$/.test(query)) {
    const advice = "Put a broker's parameters in its own URL, and delays and limits in the option 'reconnect'.";
    throw invalidArgument(`A failover URL has no parameter but randomize=true or false. ${advice}`);
  }
  const urls = list.split(',');
  const start = query.endsWith('true') ? randomInt(urls.length) : 0;
  return [...urls.slice(start), ...urls.slice(0, start)];
}
