import type { Connection, ProtocolError, Reader, ResponseError, Writer } from '@platformatic/kafka';
import {
  Deferred,
  JmsError,
  MAX_TIMER_DELAY,
  UnsupportedFeatureError,
  describeEndpoint,
  ignore,
  reasonOf,
  socketOptions,
  type Endpoint,
  type LoginOptions,
} from '../../../src/transport/toolkit.js';
import { readFetchAnswer, type FetchAnswer } from '../codec/fetched.js';
import { driver, type Answer, type ApiName, type Request } from '../driver.js';
import { Refusal } from '../errors.js';
import type { Settings } from '../settings.js';
import { explainFailure } from './greeting.js';
import { saslOf } from './sasl.js';

type Callback = (error: Error | null, answer?: unknown) => void;

export interface AskOptions {
  /** How long the broker may hold its answer back on purpose. */
  readonly wait?: number;
  /** The caller reads the error codes in the answer itself. */
  readonly isLenient?: boolean;
}

/** One socket to one broker, which answers its requests in order. */
export class Link {
  /** Resolves when the broker has answered as Kafka does. */
  readonly opened: Promise<this>;
  versions: Answer<'apiVersionsV3'>['apiKeys'] = [];
  readonly #endpoint: Endpoint;
  readonly #patience: number;
  readonly #connection: Connection;
  readonly #pending = new Set<(error: JmsError) => void>();
  readonly #ended = new Deferred<JmsError>();
  #reason: JmsError | undefined;

  constructor(endpoint: Endpoint, settings: Settings, login: LoginOptions) {
    if (login.localAddress !== undefined && !endpoint.secure) {
      throw new UnsupportedFeatureError('Kafka', "'localAddress' without TLS", 'Use kafka+ssl://, or leave it out.');
    }
    const route = socketOptions(endpoint, login);
    const sasl = saslOf(settings, login);
    this.#endpoint = endpoint;
    this.#patience = settings.patience;
    this.#connection = new (driver().Connection)(login.clientId ?? 'jmskit', {
      connectTimeout: settings.patience,
      // The driver keeps a socket whose request has timed out, and then stops reading it.
      requestTimeout: MAX_TIMER_DELAY,
      maxInflights: 1_000,
      ...(endpoint.secure && { tls: route }),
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

  ask<Name extends ApiName>(name: Name, request: Request<Name>, options?: AskOptions): Promise<Answer<Name>> {
    const api = driver()[name].api as (connection: Connection, ...rest: unknown[]) => void;
    return this.#exchange((callback) => api(this.#connection, ...request, callback), options) as Promise<Answer<Name>>;
  }

  /** The request is written by the caller, so that records are encoded only once. */
  produce(request: Writer): Promise<Answer<'produceV9'>> {
    const { api, parseResponse } = driver().produceV9;
    const start = (callback: Callback) =>
      this.#connection.send(api.key, api.version, () => request, parseResponse, true, true, callback);
    return this.#exchange(start, { isLenient: true }) as Promise<Answer<'produceV9'>>;
  }

  fetch(request: Request<'fetchV13'>): Promise<FetchAnswer> {
    const { api, createRequest } = driver().fetchV13;
    const [wait] = request;
    const parse = (_id: number, _key: number, _version: number, reader: Reader) => readFetchAnswer(reader);
    const start = (callback: Callback) =>
      this.#connection.send(api.key, api.version, () => createRequest(...request), parse, true, true, callback);
    return this.#exchange(start, { wait }) as Promise<FetchAnswer>;
  }

  cut(reason: JmsError): void {
    if (this.#reason) return;
    this.#reason = reason;
    this.#connection.close(ignore);
    (this.#connection.socket as Connection['socket'] | undefined)?.destroy();
    for (const fail of this.#pending) fail(reason);
    this.#ended.resolve(reason);
  }

  async #open(): Promise<this> {
    const connection = this.#connection;
    const heard = { greeting: '', error: undefined as unknown };
    connection.on('error', (error) => this.#break((heard.error ??= error)));
    connection.on('close', () => this.#break('the broker closed it'));
    try {
      const connecting = connection.connect(this.#endpoint.host, this.#endpoint.port);
      // What follows the length of an answer is a small number. Another protocol's bytes would be waited out.
      connection.socket.once(this.#endpoint.secure ? 'secureConnect' : 'connect', () =>
        connection.socket.once('data', (chunk: Buffer) => {
          heard.greeting = chunk.toString('latin1', 0, 64);
          if (chunk[0] !== 0 || /ActiveMQ/.test(heard.greeting)) this.#break('it is no Kafka broker');
        }),
      );
      await connecting;
      this.versions = (await this.ask('apiVersionsV3', ['jmskit', '1'])).apiKeys;
      return this;
    } catch (error) {
      const failure = explainFailure(this.#endpoint, heard.error ?? error, heard.greeting);
      this.cut(failure);
      throw failure;
    }
  }

  #exchange(start: (callback: Callback) => void, { wait = 0, isLenient }: AskOptions = {}): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#reason) throw this.#reason;
      const limit = this.#patience + wait;
      const timer = setTimeout(() => this.#break(`no answer came in ${limit} ms`), limit);
      const end = () => {
        clearTimeout(timer);
        this.#pending.delete(fail);
      };
      const fail = (error: JmsError) => {
        end();
        reject(error);
      };
      this.#pending.add(fail);
      const callback: Callback = (error, answer) => {
        const { response, errors, code } = (error ?? {}) as Partial<ResponseError>;
        if (code === 'PLT_KFK_NETWORK') return this.#break(error);
        end();
        // Where one partition of a transaction is refused, the others are merely not attempted.
        const refusals = (errors ?? []) as ProtocolError[];
        const refused = refusals.find(({ apiId }) => apiId !== 'OPERATION_NOT_ATTEMPTED') ?? refusals[0];
        if (error === null || (isLenient && response)) resolve(answer ?? response);
        else if (refused) reject(new Refusal(refused.apiCode as number, refused.serverErrorMessage as string | null));
        else reject(new JmsError('BROKER_REFUSED', `Kafka's answer could not be read: ${reasonOf(error)}.`));
      };
      // The driver would write it between the steps of a login that is being renewed.
      if (this.#connection.status === 'reauthenticating')
        this.#connection.once('connect', () => this.#write(start, callback));
      else this.#write(start, callback);
    });
  }

  /** Version 1 of the driver throws from a socket's 2^31st request on, as its numbers do not wrap around. */
  #write(start: (callback: Callback) => void, callback: Callback): void {
    try {
      start(callback);
    } catch (error) {
      this.#break(error);
    }
  }

  #break(why: unknown): void {
    const detail = reasonOf((why as { cause?: unknown }).cause ?? why);
    this.cut(new JmsError('CONNECTION_LOST', `Lost the connection to ${describeEndpoint(this.#endpoint)}: ${detail}.`));
  }
}
