import type { Connection, ConnectionSource } from '../connection/api.js';
import type { SubscriptionOptions } from '../consumer/api.js';
import type { Destination } from '../message/destination.js';
import { onAbort, sleep } from '../support/abort.js';
import type { CallOptions } from '../support/deadline.js';
import type { JmsError } from '../support/errors.js';
import { requireFeature } from '../transport/capabilities.js';
import { report, type ListenerEndpoint } from './listener-endpoint.js';
import { retryQueueOf } from './retry-headers.js';
import { prefetchFor } from './settings.js';
import { SessionConsumer } from './session-consumer.js';

/** A listener's hold on the broker. After a lost connection the listener gets a new one. */
export class ListenerConnection {
  readonly source: ConnectionSource;
  readonly connection: Connection;
  /** One, or in a transacted listener one for each unit of concurrency. */
  readonly stations = new Set<SessionConsumer>();
  /** For the retries of a subscription to a topic. */
  retryStation: SessionConsumer | undefined;
  readonly #listener: ListenerEndpoint;
  readonly #interrupt = new AbortController();
  readonly #abandon = new AbortController();

  static async open(
    source: ConnectionSource,
    listener: ListenerEndpoint,
    concurrency: number,
    signal: AbortSignal,
  ): Promise<ListenerConnection> {
    const anonymous = listener.settings.subscribing.subscription === undefined;
    const attachment = new ListenerConnection(source, await source.createConnection({ anonymous, signal }), listener);
    const stopListening = onAbort(signal, () => attachment.abandon(signal.reason));
    try {
      await attachment.#subscribe(concurrency);
      return attachment;
    } catch (error) {
      await attachment.close({ timeout: 1_000 });
      throw error;
    } finally {
      stopListening();
    }
  }

  private constructor(source: ConnectionSource, connection: Connection, listener: ListenerEndpoint) {
    this.source = source;
    this.connection = connection;
    this.#listener = listener;
    void connection.closed.then((reason) => this.abandon(reason));
  }

  /** Aborts when nothing new should begin: no further attempt, and no wait for one. */
  get stopping(): AbortSignal {
    return this.#interrupt.signal;
  }

  /** Aborts when the messages in hand can no longer be acknowledged. */
  get closed(): AbortSignal {
    return this.#abandon.signal;
  }

  get retryQueue(): Destination {
    return retryQueueOf(this.#listener.settings, this.connection.clientId);
  }

  /** Whether a change of concurrency has left no use for the station. */
  isSurplus(station: SessionConsumer, concurrency: number): boolean {
    if (!this.#listener.settings.transacted || station === this.retryStation) return false;
    const staying = [...this.stations].filter(({ activity }) => activity !== 'closing');
    // The one that holds prefetched messages for all is the last to go.
    const isNeeded = station.fetchesAhead && staying.some(({ fetchesAhead }) => !fetchesAhead);
    return staying.length > concurrency && !isNeeded;
  }

  /** A broker without groups would spread one over the stations. They keep its order by fetching one at a time. */
  takesTurns(concurrency: number): boolean {
    const { transacted, isDurable } = this.#listener.settings;
    return transacted && isDurable && concurrency > 1 && this.connection.capabilities.groups === 'emulated';
  }

  hasTurn(station: SessionConsumer): boolean {
    return (
      station.fetchesAhead || [...this.stations].every((other) => !other.fetchesAhead && other.activity === undefined)
    );
  }

  async addStation(concurrency: number): Promise<SessionConsumer> {
    const { settings } = this.#listener;
    const count = settings.transacted ? concurrency : 1;
    const prefetch = Math.floor(prefetchFor(settings, concurrency) / count);
    const station = await this.#openStation(
      settings.destination,
      settings.subscribing,
      prefetch,
      this.takesTurns(concurrency) ? undefined : concurrency / count,
    );
    this.stations.add(station);
    return station;
  }

  /** Returns `work`, which a test broker then knows to be under way. */
  track<T>(work: Promise<T>): Promise<T> {
    this.connection.extensions?.testClock?.track(work);
    return work;
  }

  /** Waits by a test broker's clock if there is one. Only within tracked work. */
  sleep(delay: number, signal: AbortSignal): Promise<boolean> {
    return this.connection.extensions?.testClock?.sleep(delay, signal) ?? sleep(delay, signal);
  }

  interrupt(reason?: unknown): void {
    this.#interrupt.abort(reason);
  }

  abandon(reason?: unknown): void {
    this.#abandon.abort(reason);
    this.interrupt(reason);
  }

  close(options?: CallOptions): Promise<void> {
    this.abandon();
    return this.connection.close(options);
  }

  async #subscribe(concurrency: number): Promise<void> {
    const { settings } = this.#listener;
    if (settings.retry.mode === 'resend') requireFeature(this.connection, 'deliveryDelay');
    await Promise.all(
      Array.from({ length: settings.transacted ? concurrency : 1 }, () => this.addStation(concurrency)),
    );
    if (settings.retry.mode === 'resend' && settings.destination.kind === 'topic') {
      const prefetch = concurrency * (settings.batch?.size ?? 1);
      this.retryStation = await this.#openStation(this.retryQueue, {}, prefetch, concurrency);
    }
  }

  /** Without `handlers`, it fetches nothing ahead. */
  async #openStation(
    destination: Destination,
    subscribing: SubscriptionOptions,
    prefetch: number,
    handlers: number | undefined,
  ): Promise<SessionConsumer> {
    const { transacted, batch, groupBy } = this.#listener.settings;
    const signal = this.closed;
    const session = await this.connection.createSession({
      ...(transacted ? { transacted } : { acknowledge: 'client' }),
      signal,
    });
    const consumer = await session.createConsumer(destination, {
      ...subscribing,
      ...(handlers && { prefetch, concurrency: handlers * (batch?.size ?? 1) }),
      keepsOrder: groupBy !== undefined,
      onUnreadable: (error: JmsError) => report(this.#listener, 'convert', error, 1),
      onLost: (error: JmsError) => this.abandon(error),
      signal,
    });
    return new SessionConsumer(session, consumer, prefetch, handlers !== undefined);
  }
}
