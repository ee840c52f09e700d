import type { Connection, ConnectionSource } from '../connection/api.js';
import type { ConsumerOptions } from '../consumer/api.js';
import { planSubscription } from '../consumer/option-rules.js';
import { queue, type Destination } from '../message/destination.js';
import { onAbort, sleep } from '../support/abort.js';
import type { CallOptions } from '../support/deadline.js';
import type { JmsError } from '../support/errors.js';
import { sleepInRealTime } from '../support/event-loop.js';
import { checkListenerAccess } from './access-check.js';
import { DeliveryLimitGuard } from './delivery-limit-guard.js';
import { HeldMessages } from './held-messages.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { listenerDestinations, type ListenerDestinations } from './listener-destinations.js';
import { ListenerConsumer } from './listener-consumer.js';
import { checkListenerFeatures, deadLetterTopicWarning } from './required-features.js';
import { prefetchFor } from './settings.js';

/** A broker that drops the connection at the first delivery does so within this many milliseconds. */
const STABLE_AFTER = 1_000;

/** A listener's connection and consumers. After a loss, the listener's container opens a new one. */
export class ListenerConnection {
  readonly source: ConnectionSource;
  readonly connection: Connection;
  /** There is one consumer, or in a transacted listener one for each unit of concurrency. */
  readonly consumers = new Set<ListenerConsumer>();
  readonly destinations: ListenerDestinations;
  readonly held: HeldMessages;
  /** The consumer of the retry copies that do not go to the listener's source. */
  retryConsumer: ListenerConsumer | undefined;
  readonly #openedAt = Date.now();
  readonly #endpoint: ListenerEndpoint;
  readonly #limitGuard: DeliveryLimitGuard;
  readonly #stopping = new AbortController();
  readonly #closed = new AbortController();

  static async open(
    source: ConnectionSource,
    endpoint: ListenerEndpoint,
    { concurrency, checksAccess }: { readonly concurrency: number; readonly checksAccess: boolean },
    signal: AbortSignal,
  ): Promise<ListenerConnection> {
    const anonymous = endpoint.settings.subscribing.subscription === undefined;
    const opened = new ListenerConnection(source, await source.createConnection({ anonymous, signal }), endpoint);
    const stopListening = onAbort(signal, () => opened.markClosed(signal.reason));
    try {
      checkListenerFeatures(opened.connection, endpoint.settings);
      const warning = deadLetterTopicWarning(opened.connection, endpoint.settings);
      if (warning !== undefined) endpoint.monitor.warnOnce(warning);
      if (checksAccess) await checkListenerAccess(opened.connection, [endpoint.settings], { signal });
      await opened.#subscribe(concurrency);
      return opened;
    } catch (error) {
      await opened.close({ timeout: 1_000 });
      throw error;
    } finally {
      stopListening();
    }
  }

  private constructor(source: ConnectionSource, connection: Connection, endpoint: ListenerEndpoint) {
    this.source = source;
    this.connection = connection;
    this.#endpoint = endpoint;
    this.destinations = listenerDestinations(endpoint.settings, connection);
    endpoint.subscriber.deadLetterName = this.destinations.deadLetter.name;
    this.#limitGuard = new DeliveryLimitGuard(connection, endpoint);
    this.held = new HeldMessages(endpoint.monitor, this.destinations, this.stopping, this.closed);
    void connection.closed.then((reason) => this.markClosed(reason));
  }

  /** Aborts when no new work may begin: no further message, attempt or wait for an attempt. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Aborts when the unacknowledged messages can no longer be acknowledged. */
  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  /** Whether the connection has messages in flight, or is too new to have shown that it can stay open. */
  get isNewOrBusy(): boolean {
    return Date.now() - this.#openedAt < STABLE_AFTER || this.allConsumers.some(({ inFlight }) => inFlight > 0);
  }

  get allConsumers(): ListenerConsumer[] {
    return this.retryConsumer ? [...this.consumers, this.retryConsumer] : [...this.consumers];
  }

  /** Whether a lower concurrency has left no use for the consumer. */
  isSurplus(consumer: ListenerConsumer, concurrency: number): boolean {
    if (!this.#endpoint.settings.transacted || consumer === this.retryConsumer) return false;
    if (!consumer.isFree || consumer.tracker.handedOver > 0) return false;
    const staying = [...this.consumers].filter(({ activity }) => activity !== 'closing');
    // A consumer that has prefetched messages for all the others is the last to close.
    const isNeeded = consumer.isPrefetching && staying.some(({ isPrefetching }) => !isPrefetching);
    return staying.length > concurrency && !isNeeded;
  }

  /** A broker without groups would spread a group over the consumers, so they keep its order by fetching one at a time. */
  fetchesSerially(concurrency: number): boolean {
    const { transacted } = this.#endpoint.settings;
    const { isDurable } = this.destinations;
    return transacted && isDurable && concurrency > 1 && this.connection.capabilities.groups === 'emulated';
  }

  /** A consumer that does not prefetch may fetch only while no other consumer does. */
  mayFetch(consumer: ListenerConsumer): boolean {
    if (consumer.isPrefetching) return true;
    return [...this.consumers].every((other) => !other.isPrefetching && other.activity === undefined);
  }

  async addConsumer(concurrency: number): Promise<ListenerConsumer> {
    const { settings } = this.#endpoint;
    const count = settings.transacted ? concurrency : 1;
    const prefetch = this.fetchesSerially(concurrency) ? 0 : Math.floor(prefetchFor(settings, concurrency) / count);
    const consumer = await this.#openConsumer(
      settings.destination,
      settings.subscribing,
      prefetch,
      concurrency / count,
    );
    this.consumers.add(consumer);
    return consumer;
  }

  /** Tells a test broker that the listener is busy until `work` settles, and returns `work`. */
  track<T>(work: Promise<T>): Promise<T> {
    this.connection.extensions?.testClock?.track(work);
    return work;
  }

  /** Milliseconds on a clock that never goes back, which is a test broker's if there is one. */
  now(): number {
    return this.connection.extensions?.testClock?.now() ?? performance.now();
  }

  /** Waits by a test broker's clock if there is one. Only work that was passed to `track()` may call this. */
  sleep(delay: number, signal: AbortSignal): Promise<boolean> {
    const testClock = this.connection.extensions?.testClock;
    if (testClock !== undefined) return testClock.sleep(delay, signal);
    return delay === 0 ? sleepInRealTime(0, signal) : sleep(delay, signal);
  }

  markStopping(reason?: unknown): void {
    this.#stopping.abort(reason);
  }

  markClosed(reason?: unknown): void {
    this.#closed.abort(reason);
    this.markStopping(reason);
  }

  close(options?: CallOptions): Promise<void> {
    this.markClosed();
    return this.connection.close(options);
  }

  /** Closes the connection of a listener that stops in good order. */
  async stop(options: CallOptions): Promise<void> {
    const isLost = this.closed.aborted;
    this.markClosed();
    if (!isLost) await Promise.all(this.allConsumers.map((each) => this.#limitGuard.beforeStop(each, options)));
    await this.close(options);
  }

  async #subscribe(concurrency: number): Promise<void> {
    const { settings } = this.#endpoint;
    const { deadLetter, markerQueue, retryQueue, transportRetries } = this.destinations;
    const sources = this.connection.extensions?.sources;
    const dependents = [deadLetter, markerQueue, ...(retryQueue ? [retryQueue] : [])];
    sources?.registerDependents(planSubscription(settings.destination, settings.subscribing), dependents);
    await Promise.all(
      Array.from({ length: settings.transacted ? concurrency : 1 }, () => this.addConsumer(concurrency)),
    );
    const retrySource = transportRetries ? queue(settings.destination.name) : retryQueue;
    if (retrySource !== undefined) {
      const prefetch = concurrency * (settings.batch?.size ?? 1);
      const retryPlan = transportRetries?.plan;
      this.retryConsumer = await this.#openConsumer(retrySource, { retryPlan }, prefetch, concurrency);
    }
    if (sources) await this.#limitGuard.inspect(retryQueue, this.closed);
  }

  async #openConsumer(
    destination: Destination,
    subscribing: ConsumerOptions,
    prefetch: number,
    handlers: number,
  ): Promise<ListenerConsumer> {
    const { transacted, batch, groupBy } = this.#endpoint.settings;
    const signal = this.closed;
    const session = await this.connection.createSession({
      ...(transacted ? { transacted } : { acknowledge: 'client' }),
      signal,
    });
    const consumer = await session.createConsumer(destination, {
      ...subscribing,
      ...(prefetch > 0 && { prefetch, concurrency: handlers * (batch?.size ?? 1) }),
      isListener: true,
      subscriber: this.#endpoint.subscriber,
      keepsOrder: groupBy !== undefined,
      onUnreadable: (error: JmsError) => this.#endpoint.monitor.reportError('convert', error, 1),
      onLost: (error: JmsError) => this.markClosed(error),
      signal,
    });
    return new ListenerConsumer(session, consumer);
  }
}
