import type { Connection, ProtocolError, Reader, ResponseError, Writer } from '@platformatic/kafka';
import {
  Deferred,
  JmsError,
  MAX_TIMER_DELAY,
  UnsupportedFeatureError,
  debug,
  describeEndpoint,
  describeForDebug,
  logIgnored,
  reasonOf,
  socketOptions,
  type Endpoint,
  type LoginOptions,
} from '../../../src/transport/toolkit.js';
import { readFetchResponse, type FetchResponse } from '../codec/fetch-response.js';
import { driver, type ApiName, type Request, type Response } from '../driver.js';
import { KafkaProtocolError } from '../errors.js';
import type { Settings } from '../settings.js';
import { toConnectError } from './connect-errors.js';
import { saslOf } from './sasl.js';

type Callback = (error: Error | null, result?: unknown) => void;

export interface RequestOptions {
  /** How long the broker may delay its response on purpose, as it does for a fetch that finds nothing. */
  readonly wait?: number;
  /** Error codes in the response do not reject the request, because the caller reads them itself. */
  readonly returnsErrorCodes?: boolean;
}

/** One socket to one broker, which answers its requests in order. */
export class NodeConnection {
  /** Resolves when the broker has answered ApiVersions, which shows that it speaks Kafka's protocol. */
  readonly opened: Promise<this>;
  versions: Response<'apiVersionsV3'>['apiKeys'] = [];
  readonly #endpoint: Endpoint;
  readonly #requestTimeout: number;
  readonly #connection: Connection;
  readonly #pending = new Set<(error: JmsError) => void>();
  readonly #ended = new Deferred<JmsError>();
  #reason: JmsError | undefined;

  constructor(endpoint: Endpoint, settings: Settings, login: LoginOptions) {
    if (login.localAddress !== undefined && !endpoint.secure) {
      throw new UnsupportedFeatureError('Kafka', "'localAddress' without TLS", 'Use kafka+ssl://, or leave it out.');
    }
    const tlsOptions = socketOptions(endpoint, login);
    const sasl = saslOf(settings, login);
    this.#endpoint = endpoint;
    this.#requestTimeout = settings.requestTimeout;
    this.#connection = new (driver().Connection)(login.clientId ?? 'jmskit', {
      connectTimeout: settings.requestTimeout,
      // Timeouts are handled in this class, because the driver keeps a socket open after a request has timed out, but
      // stops reading it.
      requestTimeout: MAX_TIMER_DELAY,
      maxInflights: 1_000,
      ...(endpoint.secure && { tls: tlsOptions }),
      ...(sasl && { sasl }),
    });
    this.opened = this.#open();
  }

  get isOpen(): boolean {
    return this.#reason === undefined;
  }

  get ended(): Promise<JmsError> {
    return this.#ended.promise;
  }

  request<Name extends ApiName>(name: Name, args: Request<Name>, options?: RequestOptions): Promise<Response<Name>> {
    const api = driver()[name].api as (connection: Connection, ...rest: unknown[]) => void;
    return this.#roundTrip((callback) => api(this.#connection, ...args, callback), options) as Promise<Response<Name>>;
  }

  /** The caller serialises the request, so that records are encoded only once. */
  produce(args: Writer): Promise<Response<'produceV9'>> {
    const { api, parseResponse } = driver().produceV9;
    const start = (callback: Callback) =>
      this.#connection.send(api.key, api.version, () => args, parseResponse, true, true, callback);
    return this.#roundTrip(start, { returnsErrorCodes: true }) as Promise<Response<'produceV9'>>;
  }

  fetch(args: Request<'fetchV13'>): Promise<FetchResponse> {
    const { api, createRequest } = driver().fetchV13;
    const [wait] = args;
    const parse = (_id: number, _key: number, _version: number, reader: Reader) => readFetchResponse(reader);
    const start = (callback: Callback) =>
      this.#connection.send(api.key, api.version, () => createRequest(...args), parse, true, true, callback);
    return this.#roundTrip(start, { wait }) as Promise<FetchResponse>;
  }

  destroy(reason: JmsError): void {
    if (this.#reason) return;
    this.#reason = reason;
    debug?.(`Kafka: closing a socket to ${describeEndpoint(this.#endpoint)}: ${describeForDebug(reason)}`);
    this.#connection.close((error) => {
      if (error) logIgnored('closing a socket', error);
    });
    (this.#connection.socket as Connection['socket'] | undefined)?.destroy();
    for (const fail of this.#pending) fail(reason);
    this.#ended.resolve(reason);
  }

  async #open(): Promise<this> {
    const connection = this.#connection;
    const received = { firstBytes: '', error: undefined as unknown };
    connection.on('error', (error) => {
      received.error ??= error;
      this.#fail(received.error);
    });
    connection.on('close', () => this.#fail('the broker closed it'));
    try {
      const connecting = connection.connect(this.#endpoint.host, this.#endpoint.port);
      // A Kafka response starts with a small length. The first bytes of another protocol would be read as a huge
      // length, and the driver would wait for that much data.
      connection.socket.once(this.#endpoint.secure ? 'secureConnect' : 'connect', () =>
        connection.socket.once('data', (chunk: Buffer) => {
          received.firstBytes = chunk.toString('latin1', 0, 64);
          if (chunk[0] !== 0 || /ActiveMQ/.test(received.firstBytes)) this.#fail('it is no Kafka broker');
        }),
      );
      await connecting;
      this.versions = (await this.request('apiVersionsV3', ['jmskit', '1'])).apiKeys;
      debug?.(`Kafka: opened a socket to ${describeEndpoint(this.#endpoint)}`);
      return this;
    } catch (error) {
      const failure = toConnectError(this.#endpoint, received.error ?? error, received.firstBytes);
      this.destroy(failure);
      throw failure;
    }
  }

  #roundTrip(
    start: (callback: Callback) => void,
    { wait = 0, returnsErrorCodes }: RequestOptions = {},
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#reason) throw this.#reason;
      const limit = this.#requestTimeout + wait;
      const timer = setTimeout(() => this.#fail(`no answer came in ${limit} ms`), limit);
      const end = () => {
        clearTimeout(timer);
        this.#pending.delete(fail);
      };
      const fail = (error: JmsError) => {
        end();
        reject(error);
      };
      this.#pending.add(fail);
      const callback: Callback = (error, result) => {
        const { response, errors, code } = (error ?? {}) as Partial<ResponseError>;
        if (code === 'PLT_KFK_NETWORK') return this.#fail(error);
        end();
        // When one partition of a transaction is refused, the others report OPERATION_NOT_ATTEMPTED, which hides the
        // cause.
        const protocolErrors = (errors ?? []) as ProtocolError[];
        const protocolError =
          protocolErrors.find(({ apiId }) => apiId !== 'OPERATION_NOT_ATTEMPTED') ?? protocolErrors[0];
        if (error === null || (returnsErrorCodes && response)) resolve(result ?? response);
        else if (protocolError)
          reject(
            new KafkaProtocolError(protocolError.apiCode as number, protocolError.serverErrorMessage as string | null),
          );
        else reject(new JmsError('BROKER_REFUSED', `Kafka's answer could not be read: ${reasonOf(error)}.`));
      };
      // The request waits for a re-authentication to end, because the driver would write it between the SASL steps.
      if (this.#connection.status === 'reauthenticating')
        this.#connection.once('connect', () => this.#write(start, callback));
      else this.#write(start, callback);
    });
  }

  /**
   * Version 1 of the driver throws from a socket's 2^31st request on, because its correlation ids do not wrap around.
   * The socket is then replaced.
   */
  #write(start: (callback: Callback) => void, callback: Callback): void {
    try {
      start(callback);
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(reason: unknown): void {
    const detail = reasonOf((reason as { cause?: unknown }).cause ?? reason);
    this.destroy(
      new JmsError('CONNECTION_LOST', `Lost the connection to ${describeEndpoint(this.#endpoint)}: ${detail}.`),
    );
  }
}
