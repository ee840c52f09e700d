import { abortError, onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { Deferred } from '../support/deferred.js';
import type { JmsError } from '../support/errors.js';
import { sleepInRealTime } from '../support/event-loop.js';
import type { Delivery, TransportSubscription } from '../transport/port.js';
import type { DeliveryTracker, TrackedDelivery } from './delivery-tracker.js';

/** How long past its timeout a receive waits for the broker to confirm that it has nothing. */
const DRAIN_TIMEOUT = 5_000;

type Waiter = Deferred<TrackedDelivery | undefined>;

export interface FlowOptions {
  readonly prefetch: number;
  /** A listener's prefetch limits all its unacknowledged messages. A session's limits only those in the buffer. */
  readonly isListener: boolean;
  /** Takes the next delivery out of the buffer. */
  readonly handOver: () => TrackedDelivery | undefined;
}

/** Asks the broker for as many messages as a consumer has room for, and serves the calls that wait for one. */
export class FlowControl {
  readonly #tracker: DeliveryTracker;
  readonly #isListener: boolean;
  readonly #handOver: FlowOptions['handOver'];
  readonly #waiters = new Set<Waiter>();
  /** The waiters whose time is up, until the broker has confirmed that it has nothing for them. */
  readonly #overdue = new Set<Waiter>();
  #subscription: TransportSubscription | undefined;
  #prefetch: number;
  /** How many held messages do not count against the prefetch. */
  #heldAllowance = 0;
  /** How many messages an open circuit may take beyond the prefetch, to find one that succeeds. */
  #probeAllowance = 0;
  /** The window that the transport was last told. */
  #transportWindow: number;
  #credit = 0;
  #isDraining = false;
  #stopped: { readonly error: JmsError | undefined } | undefined;

  constructor(tracker: DeliveryTracker, { prefetch, isListener, handOver }: FlowOptions) {
    this.#tracker = tracker;
    this.#prefetch = prefetch;
    this.#transportWindow = prefetch;
    this.#isListener = isListener;
    this.#handOver = handOver;
  }

  get prefetch(): number {
    return this.#prefetch;
  }

  /** The most unacknowledged messages that a listener may have. Without a prefetch, it asks for each one itself. */
  get window(): number {
    return this.#prefetch === 0 ? Infinity : this.#prefetch + this.#heldAllowance + this.#probeAllowance;
  }

  get probeAllowance(): number {
    return this.#probeAllowance;
  }

  /** Whether deferred messages leave no room for another. Without a prefetch, the window would not limit them. */
  get isFullOfDeferred(): boolean {
    return this.#tracker.counts.deferred >= Math.max(this.#prefetch, 1) + this.#probeAllowance;
  }

  /** Whether held messages leave no room for another. A listener that does not prefetch has room for one at a time. */
  get isFullOfHeld(): boolean {
    return this.#tracker.counts.held >= Math.max(this.#prefetch, 1) + this.#heldAllowance;
  }

  /** Whether there is no buffered message, no waiting call and no credit. */
  get isIdle(): boolean {
    return this.#tracker.counts.prefetched + this.#waiters.size + this.#credit === 0 && !this.#isDraining;
  }

  /** Whether the transport still prefetches, although it was told to stop. */
  get keepsPrefetching(): boolean {
    return this.#subscription?.keepsPrefetching?.() === true;
  }

  /** Why the transport cannot deliver waiting messages, if it knows of a cause. */
  get stallReason(): JmsError | undefined {
    return this.#stopped ? undefined : this.#subscription?.stallReason?.();
  }

  start(subscription: TransportSubscription): void {
    this.#subscription = subscription;
    this.#grantCredit();
  }

  /** Raises a listener's prefetch, or ends prefetching with 0. What has been prefetched stays. */
  setPrefetch(prefetch: number): void {
    this.#prefetch = prefetch;
    if (prefetch > 0) {
      this.#applyWindow();
      return;
    }
    this.#subscription?.resize?.(0);
    this.#drain();
  }

  setHeldAllowance(allowance: number): void {
    this.#heldAllowance = allowance;
    if (this.#prefetch > 0) this.#applyWindow();
  }

  setProbeAllowance(allowance: number): void {
    this.#probeAllowance = allowance;
    if (this.#prefetch > 0) this.#applyWindow();
  }

  notifyHeld({ state, delivery }: TrackedDelivery): void {
    if (state === 'held' && !this.#stopped) this.#subscription?.onHeld?.(delivery);
  }

  onDelivery(delivery: Delivery): void {
    this.#credit = Math.max(0, this.#credit - 1);
    this.#tracker.add(delivery);
    this.serveWaiters();
  }

  /** Takes a buffered delivery. There is none while a call waits. */
  poll(): TrackedDelivery | undefined {
    const tracked = this.#stopped ? undefined : this.#handOver();
    if (tracked !== undefined) this.#grantCredit();
    return tracked;
  }

  /** Waits for a delivery. Resolves with undefined on timeout, and when the consumer is closed. */
  async take(timeout: number, signal: AbortSignal | undefined): Promise<TrackedDelivery | undefined> {
    if (this.#stopped?.error) throw this.#stopped.error;
    if (this.#stopped) return undefined;
    if (signal?.aborted) throw abortError('Receiving', signal);
    const waiter: Waiter = new Deferred();
    this.#waiters.add(waiter);
    this.serveWaiters();
    this.#grantCredit();
    if (!this.#waiters.has(waiter)) return waiter.promise;

    const onTimeout = () => {
      if (this.#waiters.has(waiter)) this.#onTimeout(waiter, timeout);
    };
    // A receive that does not wait has to end under a test's fake timers too.
    if (timeout === 0) void sleepInRealTime(0).then(onTimeout);
    const timer = timeout === 0 || timeout === Infinity ? undefined : setTimeout(onTimeout, timeout);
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

  /** Hands buffered deliveries to the calls that wait. */
  serveWaiters(): void {
    for (const waiter of this.#waiters) {
      if (this.#tracker.counts.prefetched === 0) break;
      this.#waiters.delete(waiter);
      waiter.resolve(this.#handOver());
    }
    this.#announceDemand();
  }

  /** Ends every waiting call, with `error` if there is one, and asks the broker for nothing more. */
  stop(error?: JmsError): void {
    this.#stopped ??= { error };
    for (const waiter of this.#waiters) {
      if (error) waiter.reject(error);
      else waiter.resolve(undefined);
    }
    this.#waiters.clear();
    this.#announceDemand();
  }

  /** Credit that no call waits for would pull a message away from other consumers, so it is drained first. */
  #onTimeout(waiter: Waiter, timeout: number): void {
    if (this.#prefetch > 0 && timeout > 0) {
      this.#resolveWithoutMessage(waiter);
      return;
    }
    this.#overdue.add(waiter);
    this.#drain();
    waitFor('Receiving', { timeout: DRAIN_TIMEOUT }, waiter.promise).catch((error: unknown) => {
      waiter.reject(error);
      this.#resolveWithoutMessage(waiter);
    });
  }

  #resolveWithoutMessage(waiter: Waiter): void {
    this.#waiters.delete(waiter);
    this.#overdue.delete(waiter);
    waiter.resolve(undefined);
    this.#announceDemand();
  }

  /** A drain answers only the calls that were overdue when it began, because a later call had no credit in it. */
  #drain(): void {
    if (this.#stopped || this.#isDraining || this.#subscription === undefined) return;
    this.#isDraining = true;
    const answered = [...this.#overdue];
    const finish = () => {
      this.#isDraining = false;
      this.#credit = 0;
      for (const waiter of answered) this.#resolveWithoutMessage(waiter);
      this.#grantCredit();
      if (this.#overdue.size > 0) this.#drain();
    };
    // A drain fails only together with its subscription, and that loss ends every waiting call.
    this.#subscription.drain().then(finish, ignoreError('draining a consumer'));
  }

  #announceDemand(): void {
    this.#subscription?.demand?.(this.#waiters.size);
  }

  /** The port lets a window only grow, so the transport keeps the largest one when held messages are gone. */
  #applyWindow(): void {
    if (this.#stopped) return;
    if (this.window > this.#transportWindow) {
      this.#transportWindow = this.window;
      this.#subscription?.resize?.(this.window);
    }
    this.#grantCredit();
  }

  #grantCredit(): void {
    if (this.#stopped || this.#isDraining || this.#subscription?.grant === undefined) return;
    const bufferLimit =
      this.#isListener && this.#prefetch > 0
        ? this.window - this.#tracker.handedOver
        : this.#prefetch + this.#waiters.size;
    const room = bufferLimit - this.#tracker.counts.prefetched - this.#credit;
    // Credit is granted in batches, unless a waiting call would otherwise have none.
    if (room <= 0 || (room < this.#prefetch / 2 && this.#credit >= this.#waiters.size)) return;
    this.#credit += room;
    this.#subscription.grant(room);
  }
}
