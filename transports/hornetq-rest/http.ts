import http from 'node:http';
import https from 'node:https';
import type { Duplex } from 'node:stream';
import { Axios, isAxiosError, type AxiosProxyConfig, type AxiosRequestConfig } from 'axios';
import {
  withoutDriverSpans,
  isAggregate,
  DEFAULT_TIMEOUT,
  JmsError,
  backoffDelay,
  closedError,
  connectFailure,
  debug,
  describeEndpoint,
  describeForDebug,
  invalidArgument,
  noop,
  onAbort,
  printable,
  reasonOf,
  sleep,
  socketOptions,
  type Endpoint,
  type LoginOptions,
} from '../../src/transport/toolkit.js';
import { linkIn, type Reply } from './links.js';
import type { RestServerOptions } from './options.js';
import { resolveCustomHeaders } from './custom-headers.js';

const ATTEMPTS = 5;
const BACKOFF = { initialDelay: 20, multiplier: 3, maxDelay: 1_000 };
const CONNECTING_CALLS = ['bind', 'connect', 'getaddrinfo'];
/** The statuses with which a proxy or a servlet container reports that the same request may succeed later. */
const TRANSIENT_STATUSES = [408, 429, 502, 503, 504];

export interface Request {
  readonly method: 'HEAD' | 'GET' | 'POST' | 'DELETE';
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Buffer | string | URLSearchParams;
  readonly signal?: AbortSignal;
  /** Set on a request that is not idempotent. Any other request is retried when its response is lost. */
  readonly isUnrepeatable?: boolean;
  /** Called for each attempt that may have taken effect although its response was lost. */
  readonly onDoubt?: () => void;
}

/** An HTTP client for one origin. It follows no redirect, and its errors never contain a header. */
export class Http {
  readonly address: string;
  /** Called when the server stays unreachable. */
  onUnreachable: (error: JmsError) => void = noop;
  readonly #endpoint: Endpoint;
  readonly #options: RestServerOptions;
  readonly #authorization: string | undefined;
  readonly #agent: http.Agent;
  readonly #axios: Axios;
  readonly #closing = new AbortController();
  /** Whether the server is TJWS, the servlet container that HornetQ embeds. */
  #isTjws = false;
  #hasAnswered = false;

  constructor(endpoint: Endpoint, options: RestServerOptions, login: LoginOptions) {
    if (login.username?.includes(':')) throw invalidArgument('A user name for HTTP Basic cannot hold a colon.');
    const { host, port, ...connecting } = socketOptions(endpoint, login);
    this.address = describeEndpoint(endpoint);
    this.#endpoint = endpoint;
    this.#options = options;
    this.#authorization = login.username && basic(login.username, login.password ?? '');
    this.#agent = new (endpoint.secure ? https : http).Agent({ ...connecting, keepAlive: true, noDelay: true });
    // The client closes the socket itself, because TJWS drops a response without a body if asked for `Connection:
    // close`.
    const keepSocketAlive = this.#agent.keepSocketAlive.bind(this.#agent) as (socket: Duplex) => boolean;
    this.#agent.keepSocketAlive = (socket) => (options.reuseConnections ?? !this.#isTjws) && keepSocketAlive(socket);
    // axios.create() would inherit the application's axios.defaults, and with them its logins to other services.
    this.#axios = new Axios({
      adapter: 'http',
      [endpoint.secure ? 'httpsAgent' : 'httpAgent']: this.#agent,
      proxy: typeof options.proxy === 'string' ? proxyAt(options.proxy) : options.proxy,
      timeout: DEFAULT_TIMEOUT,
      responseType: 'arraybuffer',
      decompress: false,
      maxRedirects: 0,
      validateStatus: null,
    });
  }

  /** Resolves with any answer of the REST interface, whatever its status. */
  async request(request: Request): Promise<Reply> {
    const cancel = new AbortController();
    const stops = [this.#closing.signal, request.signal].map((signal) =>
      onAbort(signal, () => cancel.abort(signal?.reason)),
    );
    try {
      return await this.#retry({ ...request, signal: cancel.signal });
    } finally {
      for (const stop of stops) stop();
    }
  }

  /** Pending requests fail with `reason`. */
  close(reason: JmsError = closedError('connection')): void {
    this.#closing.abort(reason);
    this.#agent.destroy();
  }

  async #retry(request: Request & { readonly signal: AbortSignal }): Promise<Reply> {
    const { signal } = request;
    for (let attempt = 1; ; attempt++) {
      const customHeaders = await resolveCustomHeaders(this.#options.headers, signal);
      signal.throwIfAborted();
      const outcome = await this.#attempt(request, customHeaders);
      if (!('failure' in outcome)) return outcome;
      if (outcome.mayHaveArrived) request.onDoubt?.();
      signal.throwIfAborted();
      const mayRetry = outcome.isTransient && !request.isUnrepeatable && attempt < ATTEMPTS;
      if (!mayRetry && outcome.failure.retryable) this.onUnreachable(outcome.failure);
      if (!mayRetry) throw outcome.failure;
      debug?.(`REST: retrying ${request.method} after attempt ${attempt}: ${describeForDebug(outcome.failure)}`);
      // The first retry is immediate, because TJWS resets kept-alive connections without warning.
      if (attempt > 1) await sleep(backoffDelay(BACKOFF, attempt), signal);
    }
  }

  async #attempt({ method, path, headers, body, signal }: Request, customHeaders: Readonly<Record<string, string>>) {
    const isForm = body instanceof URLSearchParams;
    try {
      const config: AxiosRequestConfig = {
        method,
        url: `${this.#endpoint.secure ? 'https' : 'http'}://${this.address}${path}`,
        headers: {
          accept: '*/*',
          'accept-encoding': 'identity',
          'content-type': isForm && 'application/x-www-form-urlencoded',
          authorization: this.#authorization,
          ...customHeaders,
          ...headers,
        },
        data: method === 'POST' ? (Buffer.isBuffer(body) ? body : Buffer.from(body?.toString() ?? '')) : undefined,
        signal,
        // TJWS sends both Content-Length and chunked encoding for an empty message, which the strict parser rejects.
        insecureHTTPParser: this.#isTjws,
      };
      const response = await withoutDriverSpans(() => this.#axios.request<Buffer>(config));
      // A tunnel through a proxy belongs to an agent of axios, which close() cannot reach.
      const sent = response.request as http.ClientRequest & { readonly agent?: http.Agent };
      if (sent.agent !== this.#agent) sent.socket?.destroy();
      return this.#classifyReply({ status: response.status, headers: response.headers, body: response.data });
    } catch (error) {
      return this.#classifyFailure(error);
    }
  }

  /** An axios error holds the request with its credentials, so only its text is passed on. */
  #classifyFailure(error: unknown) {
    const { code = '', cause } = isAxiosError(error) ? error : {};
    const reason = reasonOf(error);
    if (!this.#hasAnswered) {
      const failure = connectFailure(this.#endpoint, Object.assign(new Error(reason), { code }));
      return { failure, mayHaveArrived: false, isTransient: code === 'ECONNRESET' };
    }
    if (code.startsWith('HPE_')) {
      const failure = new JmsError('BROKER_REFUSED', `The answer from ${this.address} is not valid HTTP (${reason}).`);
      return { failure, mayHaveArrived: true, isTransient: false };
    }
    const causes = (isAggregate(cause) ? cause.errors : [cause]) as (NodeJS.ErrnoException | undefined)[];
    const mayHaveArrived = !causes.every((each) => CONNECTING_CALLS.includes(each?.syscall ?? ''));
    return { failure: this.#lost(reason), mayHaveArrived, isTransient: mayHaveArrived && code !== 'ECONNABORTED' };
  }

  #classifyReply(reply: Reply) {
    const { status, headers } = reply;
    // An empty poll is also answered with 503, but that response has a link.
    if (TRANSIENT_STATUSES.includes(status) && linkIn(reply, 'acknowledge-next') === undefined) {
      const failure = this.#lost(`it answered ${status}`);
      return { failure, mayHaveArrived: status !== 429, isTransient: true };
    }
    this.#hasAnswered = true;
    this.#isTjws ||= String(headers.server).includes('TJWS');
    return reply;
  }

  #lost(reason: string): JmsError {
    const code = this.#hasAnswered ? 'CONNECTION_LOST' : 'CONNECTION_FAILED';
    return new JmsError(code, `The server at ${this.address} is out of reach (${printable(reason)}).`);
  }
}

export const basic = (username: string, password: string): string =>
  `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;

function proxyAt(url: string): AxiosProxyConfig {
  const { protocol, hostname, port, username, password } = new URL(url);
  const auth = username
    ? { username: decodeURIComponent(username), password: decodeURIComponent(password) }
    : undefined;
  // axios would look an IPv6 address up with its brackets.
  const host = hostname.replace(/^\[|]$/g, '');
  return { protocol, host, port: Number(port || (protocol === 'https:' ? 443 : 80)), auth };
}
