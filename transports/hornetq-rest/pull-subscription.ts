import {
  JmsError,
  WakeupSignal,
  backoffDelay,
  logIgnored,
  markHandled,
  sleep,
  toJmsError,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import type { ConnectionContext } from './connection-context.js';
import { FailureTracker } from './failure-tracker.js';
import { PullConsumer, type PollResult } from './pull-consumer.js';
import { POSTED } from './selector.js';
import type { SourceQueue } from './source-queue.js';

/** The shortest long poll that the server offers. A poll cannot be cancelled, and closing has to wait for it. */
const POLL_SECONDS = 1;
/**
 * One immediate poll can miss a message, so a queue counts as empty only after polls have found nothing for this long.
 */
const QUIET_PERIOD = 200;
/** A receive call uses immediate polls until it has waited this long, so that a short timeout is honoured. */
const SHORT_WAIT = 1_000;
const MAX_UNACKNOWLEDGED = 256;
const MAX_FAULTS = 3;
const BACKOFF = { initialDelay: 5, multiplier: 2, maxDelay: 100 };

/** A consumer on the server and the loop that polls it. */
interface Poller {
  consumer?: PullConsumer;
  /** The period during which this poller has found no message. */
  empty?: { readonly since: number; readonly until: number };
}

/**
 * Receives by polling. A server consumer holds one message at a time, so there is one poller for each unacknowledged
 * message. With a window of 0, a poller exists only while a receive call waits.
 */
export class PullSubscription implements TransportSubscription {
  readonly #context: ConnectionContext;
  readonly #source: SourceQueue;
  readonly #options: SubscribeOptions;
  readonly #failures: FailureTracker;
  /** All pollers fail in one outage, which counts as one failure. */
  #hasFailed = false;
  readonly #pollers = new Map<Poller, Promise<void>>();
  /** The pollers that hold an unacknowledged message, in the order in which they received it. */
  readonly #unacknowledged = new Set<Poller>();
  readonly #closing = new AbortController();
  /** Concurrent polls would change the order of messages. Artemis keeps the order within a group by itself. */
  #pollsOneAtATime: boolean;
  /**
   * The one poller that may poll. It stays active until it gets a message, as the server may have buffered one for it.
   */
  #activePoller: Poller | undefined;
  #conditions: string[];
  /** How many acknowledgements await their response. */
  #acknowledging = 0;
  #lastDeliveryAt = 0;
  #demand = 0;
  #demandSince = 0;
  readonly #changed = new WakeupSignal();
  #closed: Promise<void> | undefined;

  constructor(context: ConnectionContext, source: SourceQueue, options: SubscribeOptions, ...conditions: string[]) {
    this.#context = context;
    this.#source = source;
    this.#options = options;
    this.#failures = new FailureTracker(context.failureCounts, options, conditions);
    this.#conditions = conditions;
    this.#pollsOneAtATime = options.keepsOrder || (options.concurrency !== undefined && !context.dialect.isArtemis);
  }

  async start(): Promise<void> {
    if (this.#options.window > 0) this.#addPoller(await this.#createConsumer());
  }

  demand(calls: number): void {
    if (this.#demand === 0) this.#demandSince = performance.now();
    this.#demand = calls;
    this.#changed.notify();
    // A listener limits its unacknowledged messages itself.
    const hasRoom = this.#options.concurrency !== undefined || this.#pollers.size < MAX_UNACKNOWLEDGED;
    if (calls > 0 && hasRoom && !this.#closed && this.#idlePollers().length === 0) this.#addPoller();
  }

  /** A window that grows by one makes room for a held message. Its extra poller must not reorder a serial listener. */
  resize(window: number): void {
    if (this.#options.concurrency === 1 && window === this.#options.window + 1) this.#pollsOneAtATime = true;
  }

  stallReason(): JmsError | undefined {
    return this.#failures.stallReason();
  }

  async drain(): Promise<void> {
    const isQuiet = ({ empty }: Poller) =>
      empty && empty.until - Math.max(empty.since, this.#demandSince) >= QUIET_PERIOD;
    while (this.#demand > 0 && !this.#closed && !this.#idlePollers().every(isQuiet)) await this.#changed.wait();
  }

  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  async #close(): Promise<void> {
    this.#closing.abort();
    this.#changed.notify();
    await Promise.all(this.#pollers.values());
    // Each message is requeued at the head of the queue, so deleting in reverse keeps their order.
    for (const { consumer } of [...this.#unacknowledged].reverse()) await consumer?.delete();
    await this.#source.release();
  }

  fail(error: JmsError): void {
    if (this.#closed !== undefined) return;
    void this.close();
    this.#options.onLost(error);
  }

  #idlePollers(): Poller[] {
    return [...this.#pollers.keys()].filter((poller) => !this.#unacknowledged.has(poller));
  }

  #createConsumer(): Promise<PullConsumer> {
    return PullConsumer.create(this.#context, this.#source.queue, this.#source.selector(...this.#conditions));
  }

  #addPoller(consumer?: PullConsumer): void {
    const poller: Poller = { consumer };
    const running = this.#run(poller)
      .catch((error: unknown) => this.#onPollerFailure(toJmsError(error, 'BROKER_REFUSED', 'Receiving failed')))
      .then(() => (this.#unacknowledged.has(poller) ? undefined : poller.consumer?.delete()))
      .then(() => {
        // The poller is removed only after its consumer is deleted, so that the next poller gets a requeued message
        // first.
        this.#pollers.delete(poller);
        this.demand(this.#demand);
      });
    this.#pollers.set(poller, running);
  }

  /** The failure is counted even if the subscription has closed, because a poll that fails can end the connection. */
  #onPollerFailure(error: JmsError): void {
    if (!this.#hasFailed && error.code !== 'CLOSED') this.#failures.recordFailure('poll', error);
    this.#hasFailed = true;
    this.fail(error);
  }

  async #run(poller: Poller): Promise<void> {
    const { window, concurrency } = this.#options;
    for (let faults = 0; !this.#closed;) {
      poller.consumer ??= await this.#createConsumer();
      const { consumer } = poller;
      if (this.#pollsOneAtATime && !(await this.#becomeActive(poller))) return;
      const polled = await this.#pollUntilFound(poller, consumer).finally(() => this.#releaseActive());
      if (polled === undefined) return;
      faults = polled.found === 'fault' ? faults + 1 : 0;
      if (polled.found === 'fault' && (faults > MAX_FAULTS || isRefusedLogin(polled.error))) throw polled.error;
      if (polled.found === 'fault') logIgnored('polling, so the consumer is replaced', polled.error);
      if (polled.found === 'unreadable') await this.#handleUnreadable(poller, consumer);
      const isReusable = polled.found === 'message' && (await this.#deliver(poller, consumer, polled));
      // Only a listener keeps several pollers. They would change the order of a plain consumer's messages.
      if (isReusable && concurrency === undefined && (window === 0 || this.#pollers.size > 1)) return;
      if (isReusable) continue;
      if (this.#unacknowledged.has(poller)) return;
      await consumer.delete();
      poller.consumer = undefined;
    }
  }

  /**
   * Waits until no other poller is active. Resolves to false if the active one finds the queue empty. The waiting
   * poller must then end, because Artemis may have assigned a message group to its consumer.
   */
  async #becomeActive(poller: Poller): Promise<boolean> {
    while (this.#activePoller !== undefined) {
      if (this.#activePoller.empty) return false;
      await this.#changed.wait();
    }
    this.#activePoller = poller;
    return true;
  }

  #releaseActive(): void {
    this.#activePoller = undefined;
    this.#changed.notify();
  }

  /** Resolves with undefined once no message is wanted. Deleting the consumer requeues whatever the last poll found. */
  async #pollUntilFound(poller: Poller, consumer: PullConsumer): Promise<PollResult | undefined> {
    const isWanted = () => !this.#closed && (this.#options.window > 0 || this.#demand > 0);
    const emptySince = performance.now();
    poller.empty = undefined;
    for (let polls = 1; isWanted(); polls++) {
      const startedAt = performance.now();
      // Immediate polls can leave a second message buffered in the consumer, where an unacknowledged one would block
      // it.
      const isShort = this.#options.holdsOne && this.#demand > 0 && startedAt - this.#demandSince < SHORT_WAIT;
      const wasIdle = this.#unacknowledged.size === 0 && this.#acknowledging === 0;
      const polled = await consumer.poll(isShort ? 0 : POLL_SECONDS);
      if (polled.found !== 'fault' && !this.#closed) this.#failures.clear('poll');
      if (polled.found !== 'nothing') {
        poller.empty = undefined;
        return isWanted() ? polled : undefined;
      }
      // The queue is empty, so another client has taken the message that could not be acknowledged.
      if (wasIdle && this.#lastDeliveryAt < startedAt) this.#failures.clear('acknowledge');
      poller.empty = { since: emptySince, until: isShort ? startedAt : performance.now() };
      this.#changed.notify();
      if (isShort) await sleep(backoffDelay(BACKOFF, polls), this.#closing.signal);
    }
    return undefined;
  }

  /**
   * Resolves when the message is acknowledged or the subscription closes, to whether the consumer can be used again.
   */
  async #deliver(poller: Poller, consumer: PullConsumer, polled: PollResult & { found: 'message' }): Promise<boolean> {
    this.#lastDeliveryAt = performance.now();
    const message = this.#source.decode(polled.reply);
    let acknowledging: Promise<void> | undefined;
    const accept = () => {
      this.#unacknowledged.delete(poller);
      this.#changed.notify();
      if (acknowledging === undefined) this.#acknowledging++;
      acknowledging ??= consumer.acknowledge(polled.acknowledgement);
      return acknowledging;
    };
    if (message === undefined) markHandled(accept());
    else {
      this.#unacknowledged.add(poller);
      this.#options.onDelivery({ message, accept });
    }
    while (this.#unacknowledged.has(poller) && !this.#closed) await this.#changed.wait();
    if (acknowledging === undefined) return false;
    try {
      await acknowledging;
      this.#failures.clear('acknowledge');
      return true;
    } catch (error) {
      logIgnored('acknowledging, so the consumer is replaced', error);
      // The acknowledgements that fail in an outage are not counted, because the connection reports that.
      if (!this.#closed)
        this.#failures.recordFailure('acknowledge', toJmsError(error, 'BROKER_REFUSED', 'Acknowledging failed'));
      return false;
    } finally {
      this.#acknowledging--;
    }
  }

  /**
   * Restricts new consumers to messages that were posted over HTTP. If even such a message is unreadable, its consumer
   * keeps it unacknowledged until the subscription closes, so that it blocks no other.
   */
  async #handleUnreadable(poller: Poller, consumer: PullConsumer): Promise<void> {
    const problem = `${this.#context.dialect.broker} cannot hand over a message of ${this.#source.queue.description}.`;
    const advice =
      'It stays there. A Java sender has to send a BytesMessage with the property postedAsHttpMessage = true.';
    const isFiltered = consumer.selector?.endsWith(POSTED);
    const isKnown = this.#conditions.includes(POSTED);
    if (isFiltered || !isKnown) this.#options.onUnreadable(new JmsError('CONVERSION_FAILED', `${problem} ${advice}`));
    if (!isKnown) this.#conditions = [...this.#conditions, POSTED];
    if (!isFiltered) return;
    this.#unacknowledged.add(poller);
    this.demand(this.#demand);
    while (!this.#closed) await this.#changed.wait();
  }
}

const isRefusedLogin = ({ code }: JmsError) => code === 'AUTHENTICATION_FAILED' || code === 'NOT_AUTHORIZED';
