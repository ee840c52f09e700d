import {
  Deferred,
  JmsError,
  backoffDelay,
  ignore,
  sleep,
  toJmsError,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import type { Peer } from './peer.js';
import { PullConsumer, type Polled } from './pull-consumer.js';
import { POSTED } from './selector.js';
import type { Source } from './source.js';

/** A poll cannot be cancelled, and closing waits for it. This is the shortest wait that the server has. */
const POLL_SECONDS = 1;
/** A poll without a wait proves nothing, so a queue counts as empty when polls have found nothing for this long. */
const QUIET_PERIOD = 200;
/** Until a call has waited this long it uses polls without a wait, so that a short timeout is kept. */
const SHORT_WAIT = 1_000;
const MAX_HELD = 256;
const MAX_FAULTS = 3;
const BACKOFF = { initialDelay: 5, multiplier: 2, maxDelay: 100 };

/** A consumer on the server and the loop that polls it. */
interface Lane {
  consumer?: PullConsumer;
  /** The time in which its polls have found nothing. */
  empty?: { readonly since: number; readonly until: number };
}

/** Polls through one consumer for each message in hand. Without a window, one lasts only while a call waits. */
export class PullSubscription implements TransportSubscription {
  readonly #peer: Peer;
  readonly #source: Source;
  readonly #options: SubscribeOptions;
  readonly #lanes = new Map<Lane, Promise<void>>();
  /** The lanes that have a message, in the order in which they got it. */
  readonly #holding = new Set<Lane>();
  readonly #closing = new AbortController();
  /** Polls side by side would change the order. Artemis keeps that of a group by itself. */
  readonly #takesTurns: boolean;
  /** The lane whose turn it is. It keeps that until it has a message, which the server may have set aside for it. */
  #poller: Lane | undefined;
  #conditions: string[];
  #demand = 0;
  #demandSince = 0;
  #change: Deferred | undefined;
  #closed: Promise<void> | undefined;

  constructor(peer: Peer, source: Source, options: SubscribeOptions, ...conditions: string[]) {
    this.#peer = peer;
    this.#source = source;
    this.#options = options;
    this.#conditions = conditions;
    this.#takesTurns = options.keepsOrder || (options.concurrency !== undefined && !peer.dialect.isArtemis);
  }

  async start(): Promise<void> {
    if (this.#options.window > 0) this.#addLane(await this.#createConsumer());
  }

  demand(calls: number): void {
    if (this.#demand === 0) this.#demandSince = performance.now();
    this.#demand = calls;
    this.#wake();
    // A listener bounds what it holds by itself.
    const hasRoom = this.#options.concurrency !== undefined || this.#lanes.size < MAX_HELD;
    if (calls > 0 && hasRoom && !this.#closed && this.#freeLanes().length === 0) this.#addLane();
  }

  async drain(): Promise<void> {
    const isQuiet = ({ empty }: Lane) =>
      empty && empty.until - Math.max(empty.since, this.#demandSince) >= QUIET_PERIOD;
    while (this.#demand > 0 && !this.#closed && !this.#freeLanes().every(isQuiet)) await this.#changed();
  }

  close(): Promise<void> {
    return (this.#closed ??= (async () => {
      this.#closing.abort();
      this.#wake();
      await Promise.all(this.#lanes.values());
      // Each message goes back to the head of the queue, so the last comes first.
      for (const { consumer } of [...this.#holding].reverse()) await consumer?.delete();
      await this.#source.release();
    })());
  }

  lose(error: JmsError): void {
    if (this.#closed !== undefined) return;
    void this.close();
    this.#options.onLost(error);
  }

  #freeLanes(): Lane[] {
    return [...this.#lanes.keys()].filter((lane) => !this.#holding.has(lane));
  }

  #createConsumer(): Promise<PullConsumer> {
    return PullConsumer.create(this.#peer, this.#source.queue, this.#source.selector(...this.#conditions));
  }

  #addLane(consumer?: PullConsumer): void {
    const lane: Lane = { consumer };
    const running = this.#run(lane)
      .catch((error: unknown) => this.lose(toJmsError(error, 'BROKER_REFUSED', 'Receiving failed')))
      .then(() => (this.#holding.has(lane) ? undefined : lane.consumer?.delete()))
      .then(() => {
        // Only now, so that what it gives back is first in line for the next.
        this.#lanes.delete(lane);
        this.demand(this.#demand);
      });
    this.#lanes.set(lane, running);
  }

  async #run(lane: Lane): Promise<void> {
    const { window, concurrency } = this.#options;
    for (let faults = 0; !this.#closed;) {
      const consumer = (lane.consumer ??= await this.#createConsumer());
      if (this.#takesTurns && !(await this.#awaitTurn(lane))) return;
      const polled = await this.#pollUntilFound(lane, consumer).finally(() => this.#endTurn());
      if (polled === undefined) return;
      faults = polled.found === 'fault' ? faults + 1 : 0;
      if (polled.found === 'fault' && (faults > MAX_FAULTS || isRefusedLogin(polled.error))) throw polled.error;
      if (polled.found === 'unreadable') await this.#setAside(lane, consumer);
      const isSound = polled.found === 'message' && (await this.#handOver(lane, consumer, polled));
      // Only a listener keeps several: side by side they would change the order of a plain consumer's messages.
      if (isSound && concurrency === undefined && (window === 0 || this.#lanes.size > 1)) return;
      if (isSound) continue;
      if (this.#holding.has(lane)) return;
      await consumer.delete();
      lane.consumer = undefined;
    }
  }

  /** Resolves to false if the lane is not needed. It goes then, since a group on Artemis may be waiting for it. */
  async #awaitTurn(lane: Lane): Promise<boolean> {
    while (this.#poller !== undefined) {
      if (this.#poller.empty) return false;
      await this.#changed();
    }
    this.#poller = lane;
    return true;
  }

  #endTurn(): void {
    this.#poller = undefined;
    this.#wake();
  }

  /** Resolves with undefined once nothing is wanted. Deleting the consumer gives back what a last poll has found. */
  async #pollUntilFound(lane: Lane, consumer: PullConsumer): Promise<Polled | undefined> {
    const isWanted = () => !this.#closed && (this.#options.window > 0 || this.#demand > 0);
    const emptySince = performance.now();
    lane.empty = undefined;
    for (let polls = 1; isWanted(); polls++) {
      const startedAt = performance.now();
      // Polls without a wait can leave a second message with the consumer, where a held one would block it.
      const isShort = this.#options.holdsOne && this.#demand > 0 && startedAt - this.#demandSince < SHORT_WAIT;
      const polled = await consumer.poll(isShort ? 0 : POLL_SECONDS);
      if (polled.found !== 'nothing') {
        lane.empty = undefined;
        return isWanted() ? polled : undefined;
      }
      lane.empty = { since: emptySince, until: isShort ? startedAt : performance.now() };
      this.#wake();
      if (isShort) await sleep(backoffDelay(BACKOFF, polls), this.#closing.signal);
    }
    return undefined;
  }

  /** Resolves once the message is settled or the subscription closes, to whether the consumer can go on. */
  async #handOver(lane: Lane, consumer: PullConsumer, polled: Polled & { found: 'message' }): Promise<boolean> {
    const message = this.#source.read(polled.reply);
    let acknowledging: Promise<void> | undefined;
    const accept = () => {
      this.#holding.delete(lane);
      this.#wake();
      return (acknowledging ??= consumer.acknowledge(polled.acknowledgement));
    };
    if (message === undefined) void accept().catch(ignore);
    else {
      this.#holding.add(lane);
      this.#options.onDelivery({ message, accept });
    }
    while (this.#holding.has(lane) && !this.#closed) await this.#changed();
    return (await acknowledging?.then(() => true, ignore)) ?? false;
  }

  /** From now on it asks only for what was posted over HTTP. If even such a message fails, its consumer keeps it aside. */
  async #setAside(lane: Lane, consumer: PullConsumer): Promise<void> {
    const problem = `${this.#peer.dialect.broker} cannot hand over a message of ${this.#source.queue.description}.`;
    const advice =
      'It stays there. A Java sender has to send a BytesMessage with the property postedAsHttpMessage = true.';
    const isFiltered = consumer.selector?.endsWith(POSTED);
    const isKnown = this.#conditions.includes(POSTED);
    if (isFiltered || !isKnown) this.#options.onUnreadable(new JmsError('CONVERSION_FAILED', `${problem} ${advice}`));
    if (!isKnown) this.#conditions = [...this.#conditions, POSTED];
    if (!isFiltered) return;
    this.#holding.add(lane);
    this.demand(this.#demand);
    while (!this.#closed) await this.#changed();
  }

  #changed(): Promise<void> {
    return (this.#change ??= new Deferred()).promise;
  }

  #wake(): void {
    this.#change?.resolve();
    this.#change = undefined;
  }
}

const isRefusedLogin = ({ code }: JmsError) => code === 'AUTHENTICATION_FAILED' || code === 'NOT_AUTHORIZED';
