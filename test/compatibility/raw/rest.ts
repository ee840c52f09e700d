// The HTTP requests that post a message or create a durable subscription.
import { once } from 'node:events';
import http from 'node:http';
import { toBytes, toText } from './sockets.js';

const TRANSPORT_HEADERS = ['host', 'connection', 'user-agent', 'accept', 'accept-encoding'];

function parse(text) {
  const bodyStart = text.indexOf('\r\n\r\n') + 4;
  const [requestLine, ...lines] = text.slice(0, bodyStart - 4).split('\r\n');
  const [method, path] = requestLine.split(' ');
  const headers = lines.map((line) => /^([^:]+): ?(.*)$/s.exec(line).slice(1));
  return { method, path, headers, bodyStart };
}

export function frameLength(buffer) {
  if (!buffer.includes('\r\n\r\n')) return undefined;
  const { headers, bodyStart } = parse(toText(buffer));
  return bodyStart + Number(headers.find(([name]) => name.toLowerCase() === 'content-length')?.[1] ?? 0);
}

export const createDecoder = (emit) => (bytes) => {
  const { method, path, headers, bodyStart } = parse(toText(bytes));
  if (method !== 'POST') return;
  const request = {
    address: path,
    headers: Object.fromEntries(headers.filter(([name]) => !TRANSPORT_HEADERS.includes(name.toLowerCase()))),
    body: toText(bytes.subarray(bodyStart)),
  };
  if (/\/create[/?]/.test(path)) emit({ kind: 'message', ...request });
  if (path.endsWith('/pull-subscriptions')) emit({ kind: 'subscription', ...request });
};

export async function restore(port, operations) {
  for (const { address: path, headers, body } of operations) {
    const options = { host: '127.0.0.1', port, method: 'POST', path, headers, agent: false, insecureHTTPParser: true };
    const [response] = await once(http.request(options).end(toBytes(body)), 'response');
    response.resume();
    if (response.statusCode >= 300) throw new Error(`POST ${path} was answered with ${response.statusCode}.`);
  }
}
