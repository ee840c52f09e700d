import type { ReceivedMessage } from '../message/message.js';
import { abortError, onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { Deferred } from '../support/deferred.js';
import { ignore, type JmsError } from '../support/errors.js';
import { Fifo } from '../support/fifo.js';
import type { Delivery, TransportSubscription } from '../transport/port.js';

/** How long past its timeout a receive waits for the broker to confirm that it has nothing. */
const DRAIN_TIMEOUT = 5_000;

/** A delivery that this process holds. */
export interface UnackedDelivery {
  readonly inbox: PrefetchBuffer;
  readonly delivery: Delivery;
  /** The delivery's message, with the redeliveries that happened here counted in. */
  readonly message: ReceivedMessage;
  /** Whether the application has seen it. */
  attempted: boolean;
}

/** Never throws. */
export function accept({ delivery }: UnackedDelivery): Promise<void> | undefined {
  try {
    return delivery.accept();
  } catch (error) {
    return Promise.reject(error);
  }
}

type Waiter = Deferred<UnackedDelivery | undefined>;

/**
 * A consumer's buffer. It keeps buffered messages plus credit within the prefetch: plus one for each waiting call, or
 * for a listener less those that it has in hand.
 */
export class PrefetchBuffer {
  readonly #onHandOver: (held: UnackedDelivery) => void;
  readonly #inHand: (() => number) | undefined;
  readonly #buffer = new Fifo<UnackedDelivery>();
  readonly #waiters = new Set<Waiter>();
  /** The waiters whose time is up, until the broker has confirmed that it has nothing for them. */
  readonly #overdue = new Set<Waiter>();
  #subscription: TransportSubscription | undefined;
  #prefetch: number;
  #credit = 0;
  #draining = false;
  #stopped = false;

  /** `onHandOver` runs in the same tick as a message leaves the buffer, so that it is never unaccounted for. */
  constructor(prefetch: number, onHandOver: (held: UnackedDelivery) => void, inHand?: () => number) {
    this.#inHand = inHand;
    this.#prefetch = prefetch;
    this.#onHandOver = onHandOver;
  }

  get isIdle(): boolean {
    return this.#buffer.size + this.#waiters.size + this.#credit === 0 && !this.#draining;
  }

  get isListeners(): boolean {
    return this.#inHand !== undefined;
  }

  start(subscription: TransportSubscription): void {
    this.#subscription = subscription;
    this.#topUp();
  }

  resize(prefetch: number): void {
    this.#prefetch = prefetch;
    if (prefetch === 0) this.#drain();
    else this.#topUp();
  }

  add(delivery: Delivery): void {
    this.#credit = Math.max(0, this.#credit - 1);
    this.#buffer.push({ inbox: this, delivery, message: delivery.message, attempted: false });
    this.#serveWaiters();
  }

  /** Puts messages back at the front, in the order given, marked as redelivered. */
  putBack(helds: readonly UnackedDelivery[]): void {
    for (const held of helds.toReversed()) {
      const deliveryCount = held.message.deliveryCount + 1;
      this.#buffer.unshift({ ...held, message: Object.freeze({ ...held.message, redelivered: true, deliveryCount }) });
    }
    this.#serveWaiters();
  }

  /** A buffered message. There is none while a call waits. */
  poll(): UnackedDelivery | undefined {
    const held = this.#stopped ? undefined : this.#handOver();
    if (held !== undefined) this.#topUp();
    return held;
  }

  async take(timeout: number, signal: AbortSignal | undefined): Promise<UnackedDelivery | undefined> {
    if (signal?.aborted) throw abortError('Receiving', signal);
    const waiter: Waiter = new Deferred();
    this.#waiters.add(waiter);
    this.#serveWaiters();
    this.#topUp();
    if (!this.#waiters.has(waiter)) return waiter.promise;

    const timer = timeout === Infinity ? undefined : setTimeout(() => this.#giveUp(waiter, timeout), timeout);
    const stopListening = onAbort(signal, () => {
      if (!this.#waiters.delete(waiter)) return;
      waiter.reject(abortError('Receiving', signal));
      this.#announceDemand();
      if (this.#prefetch === 0) this.#drain();
    });
    try {
      return await waiter.promise;
    } finally {
      clearTimeout(timer);
      stopListening();
    }
  }

  /** Ends every waiting call, with `error` if there is one, and asks for nothing more. */
  stop(error?: JmsError): void {
    this.#stopped = true;
    for (const waiter of this.#waiters) {
      if (error) waiter.reject(error);
      else waiter.resolve(undefined);
    }
    this.#waiters.clear();
    this.#announceDemand();
  }

  takeAll(): UnackedDelivery[] {
    return this.#buffer.takeAll();
  }

  /** Credit that no call waits for would pull a message away from other consumers, so it is taken back first. */
  #giveUp(waiter: Waiter, timeout: number): void {
    if (this.#prefetch > 0 && timeout > 0) {
      this.#dismiss(waiter);
      return;
    }
    this.#overdue.add(waiter);
    this.#drain();
    waitFor('Receiving', { timeout: DRAIN_TIMEOUT }, waiter.promise).catch((error: unknown) => {
      waiter.reject(error);
      this.#dismiss(waiter);
    });
  }

  #dismiss(waiter: Waiter): void {
    this.#waiters.delete(waiter);
    this.#overdue.delete(waiter);
    waiter.resolve(undefined);
    this.#announceDemand();
  }

  /** Answers the calls that were overdue when it began. One that timed out later may have had no credit in it. */
  #drain(): void {
    if (this.#stopped || this.#draining || this.#subscription === undefined) return;
    this.#draining = true;
    const answered = [...this.#overdue];
    const finish = () => {
      this.#draining = false;
      this.#credit = 0;
      for (const waiter of answered) this.#dismiss(waiter);
      this.#topUp();
      if (this.#overdue.size > 0) this.#drain();
    };
    // A drain fails only with its subscription, which then ends every call.
    this.#subscription.drain().then(finish, ignore);
  }

  #serveWaiters(): void {
    for (const waiter of this.#waiters) {
      if (this.#buffer.size === 0) break;
      this.#waiters.delete(waiter);
      waiter.resolve(this.#handOver());
    }
    this.#announceDemand();
  }

  #handOver(): UnackedDelivery | undefined {
    const held = this.#buffer.shift();
    if (held === undefined) return undefined;
    held.attempted = true;
    this.#onHandOver(held);
    return held;
  }

  #announceDemand(): void {
    this.#subscription?.demand?.(this.#waiters.size);
  }

  #topUp(): void {
    if (this.#stopped || this.#draining || this.#subscription?.grant === undefined) return;
    const limit = this.#prefetch + (this.#inHand ? -this.#inHand() : this.#waiters.size);
    const room = limit - this.#buffer.size - this.#credit;
    // Granted in batches, unless a waiting call would otherwise have none.
    if (room <= 0 || (room < this.#prefetch / 2 && this.#credit >= this.#waiters.size)) return;
    this.#credit += room;
    this.#subscription.grant(room);
  }
}
