import http from 'node:http';
import { collect } from './async.js';
import { serveHttp } from './push.js';

/**
 * Stands before a REST server. `meddle(request, forward)` resolves with the reply, which `forward()` gets from the
 * server, or with 'drop' to hang up. `log` has a line for each request.
 */
export async function httpProxyTo(url, meddle = (_request, forward) => forward()) {
  const target = new URL(url);
  const log = [];
  const relay = async (incoming, response) => {
    const body = Buffer.concat(await collect(incoming));
    const request = { method: incoming.method, path: incoming.url, headers: incoming.headers, body };
    const forward = () =>
      new Promise((resolve, reject) => {
        const { method, path, headers } = request;
        const options = {
          host: target.hostname,
          port: target.port,
          method,
          path,
          agent: false,
          insecureHTTPParser: true,
        };
        http
          .request({ ...options, headers: { ...headers, connection: 'keep-alive' } }, (reply) => {
            const { connection, 'transfer-encoding': encoding, ...kept } = reply.headers;
            collect(reply).then(
              (chunks) => resolve({ status: reply.statusCode, headers: kept, body: Buffer.concat(chunks) }),
              reject,
            );
          })
          .on('error', reject)
          .end(body);
      });
    const reply = await meddle(request, forward);
    log.push(`${request.method} ${request.path} ${reply.status ?? reply}`);
    if (reply === 'drop') response.destroy();
    else response.writeHead(reply.status, reply.headers).end(reply.body);
  };
  const server = await serveHttp(
    (incoming, response) => void relay(incoming, response).catch(() => response.destroy()),
  );
  return { url: url.replace(/:\d+/, `:${server.address().port}`), origin: server.origin, log };
}

/** Meddles with the first request whose method and path match. */
export function once(pattern, meddle) {
  let isSpent = false;
  return (request, forward) => {
    if (isSpent || !pattern.test(`${request.method} ${request.path}`)) return forward();
    isSpent = true;
    return meddle(request, forward);
  };
}
