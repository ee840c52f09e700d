import { rememberControlProperties } from '../message/control-properties.js';
import { describeDestination, type Destination } from '../message/destination.js';
import { describeMessage, type ReceivedMessage } from '../message/message.js';
import { onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { debug } from '../support/debug.js';
import { toJmsError, type JmsError } from '../support/errors.js';
import { Fifo } from '../support/fifo.js';
import { LinkedList, type Linked } from '../support/linked-list.js';
import { WakeupSignal } from '../support/wakeup-signal.js';
import type { Delivery } from '../transport/port.js';
import { markHeadersForeign } from '../transport/provision.js';
import { DeliveryCounts, isFinal, isHandedOver, isWaiting, type DeliveryState } from './delivery-state.js';

/** One delivery of the transport, with its state in this process. Only its tracker changes the state. */
export interface TrackedDelivery extends Linked<TrackedDelivery> {
  readonly tracker: DeliveryTracker;
  readonly delivery: Delivery;
  /** The delivery's message. Its delivery count includes the redeliveries that happened in this process. */
  readonly message: ReceivedMessage;
  state: DeliveryState;
  /** Whether the application has seen the message. */
  wasAttempted: boolean;
  /** The transport wants the delivery back, so it is dropped as soon as no handler works on it. */
  isRevoking: boolean;
  /** Why the delivery was revoked while the application had it. */
  revokedBy: JmsError | undefined;
}

/**
 * Tells a listener that deliveries are now in the state `revoked`. `error` is set if handlers were working on them,
 * and absent if they were only waiting.
 */
export type RevocationHandler = (deliveries: readonly TrackedDelivery[], error: JmsError | undefined) => void;

/**
 * The one record of a consumer's unsettled deliveries and their states. Flow control, acknowledgement, transactions,
 * the listener's dispatcher and `health()` all read their counts from here.
 */
export class DeliveryTracker {
  /** Set by a listener. Without it, the transport itself refuses to settle what it has revoked from the application. */
  onRevoked: RevocationHandler | undefined;
  readonly #destination: Destination;
  readonly #counts = new DeliveryCounts();
  /** The deliveries that are not in a final state, in the order of their arrival. */
  readonly #unsettled = new LinkedList<TrackedDelivery>();
  readonly #prefetched = new Fifo<TrackedDelivery>();
  readonly #revocationProgress = new WakeupSignal();

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  get counts(): Readonly<Omit<DeliveryCounts, 'add'>> {
    return this.#counts;
  }

  /** How many deliveries have left the buffer and are not yet being settled. */
  get handedOver(): number {
    const { queued, processing, retrying, deferred, awaitingAcknowledge, held } = this.#counts;
    return queued + processing + retrying + deferred + awaitingAcknowledge + held;
  }

  add(delivery: Delivery): void {
    markHeadersForeign(delivery.message);
    const tracked = this.#createRecord(delivery, rememberControlProperties(delivery.message), false);
    this.#unsettled.add(tracked);
    this.#prefetched.push(tracked);
  }

  /** Takes the oldest prefetched delivery out of the buffer, into the given state. */
  takePrefetched(state: DeliveryState): TrackedDelivery | undefined {
    const tracked = this.#prefetched.shift();
    if (tracked !== undefined) this.transition(tracked, state);
    return tracked;
  }

  /** A final state never changes, and a delivery that is being settled can only reach a final state. */
  transition(tracked: TrackedDelivery, requested: DeliveryState): void {
    const current = tracked.state;
    if (isFinal(current) || (current === 'settling' && !isFinal(requested))) return;
    const state = tracked.isRevoking && isWaiting(requested) ? 'revoked' : requested;
    this.#counts.add(current, -1);
    this.#counts.add(state, 1);
    tracked.state = state;
    if (state === 'processing') tracked.wasAttempted = true;
    if (!isFinal(state)) return;
    this.#unsettled.delete(tracked);
    if (tracked.isRevoking) this.#revocationProgress.notify();
  }

  /** The deliveries that `handedOver` counts, in the order of their arrival. */
  listHandedOver(): TrackedDelivery[] {
    const count = this.handedOver;
    const found: TrackedDelivery[] = [];
    for (let tracked = this.#unsettled.first; tracked !== undefined && found.length < count; tracked = tracked.next) {
      if (isHandedOver(tracked.state)) found.push(tracked);
    }
    return found;
  }

  /** The deliveries that are not in a final state, in the order of their arrival. */
  listUnsettled(): TrackedDelivery[] {
    return this.#unsettled.toArray();
  }

  /** Puts deliveries back at the front of the buffer, in the order given, with the redelivered flag set. */
  redeliver(deliveries: readonly TrackedDelivery[]): void {
    for (const earlier of deliveries.toReversed()) {
      if (isFinal(earlier.state)) continue;
      if (earlier.isRevoking) {
        this.transition(earlier, 'revoked');
        continue;
      }
      this.log('Redelivering', earlier);
      // The delivery gets a new record, so that code which still has the old one cannot change its state.
      const deliveryCount = earlier.message.deliveryCount + 1;
      const message = Object.freeze({ ...earlier.message, redelivered: true, deliveryCount });
      const tracked = this.#createRecord(earlier.delivery, message, earlier.wasAttempted);
      this.#unsettled.add(tracked, earlier);
      this.transition(earlier, 'settled');
      this.#prefetched.unshift(tracked);
    }
  }

  /** Forgets every delivery, because the subscription ends. Returns those that the application has seen. */
  releaseAll(): Delivery[] {
    const released = this.#unsettled.toArray();
    this.#prefetched.takeAll();
    for (const tracked of released) this.transition(tracked, 'settled');
    if (released.length > 0)
      debug?.(`Requeueing ${released.length} unacknowledged messages of ${describeDestination(this.#destination)}`);
    return released.filter(({ wasAttempted }) => wasAttempted).map(({ delivery }) => delivery);
  }

  /** Implements the port's `SubscribeOptions.revoke`. */
  async revoke(deliveries: readonly Delivery[], expired: AbortSignal): Promise<void> {
    const revoked = new Set(deliveries);
    const affected = this.#unsettled.toArray().filter(({ delivery }) => revoked.has(delivery));
    for (const tracked of affected) tracked.isRevoking = true;
    this.#drop(affected.filter(({ state }) => isWaiting(state)));
    const stopListening = onAbort(expired, () => {
      const error = toJmsError(expired.reason, 'CLOSED', 'The broker took the message back');
      this.#abort(
        affected.filter(({ state }) => isHandedOver(state)),
        error,
      );
      this.#revocationProgress.notify();
    });
    let remaining = affected;
    for (;;) {
      remaining = remaining.filter(({ state }) => !isFinal(state));
      if (remaining.length === 0 || expired.aborted) break;
      await this.#revocationProgress.wait();
    }
    stopListening();
  }

  /** Writes what happens to a delivery to the debug log. */
  log(action: string, { message }: TrackedDelivery): void {
    debug?.(`${action} ${describeMessage(message)} of ${describeDestination(this.#destination)}`);
  }

  #createRecord(delivery: Delivery, message: ReceivedMessage, wasAttempted: boolean): TrackedDelivery {
    const tracked: TrackedDelivery = {
      tracker: this,
      delivery,
      message,
      state: 'prefetched',
      wasAttempted,
      isRevoking: false,
      revokedBy: undefined,
      previous: undefined,
      next: undefined,
    };
    this.#counts.prefetched++;
    return tracked;
  }

  #drop(waiting: readonly TrackedDelivery[]): void {
    if (waiting.length === 0) return;
    debug?.(`Dropping ${waiting.length} revoked messages of ${describeDestination(this.#destination)}`);
    for (const tracked of waiting) this.transition(tracked, 'revoked');
    for (const tracked of this.#prefetched.takeAll()) {
      if (tracked.state === 'prefetched') this.#prefetched.push(tracked);
    }
    this.onRevoked?.(waiting, undefined);
  }

  /** A session's deliveries stay as they are, so that its `acknowledge()` or `commit()` reaches the transport and fails. */
  #abort(running: readonly TrackedDelivery[], error: JmsError): void {
    if (running.length === 0 || this.onRevoked === undefined) return;
    for (const tracked of running) {
      this.log('Aborting the handler of revoked', tracked);
      tracked.revokedBy = error;
      this.transition(tracked, 'revoked');
    }
    this.onRevoked(running, error);
  }
}

/** Leaves the message to the broker's dead-lettering. The caller has checked that the transport can. */
export async function reject(tracked: TrackedDelivery): Promise<void> {
  tracked.tracker.log('Rejecting', tracked);
  tracked.tracker.transition(tracked, 'settling');
  try {
    await waitFor('Rejecting', undefined, Promise.resolve(tracked.delivery.reject?.()));
  } finally {
    tracked.tracker.transition(tracked, 'settled');
  }
}

/** Returns messages to the broker as failed deliveries. The caller has checked that the transport can, and settles them. */
export async function requeue(deliveries: readonly TrackedDelivery[]): Promise<void> {
  const answers = deliveries.map(async (tracked) => {
    tracked.tracker.log('Requeueing', tracked);
    await tracked.delivery.requeue?.();
  });
  await Promise.all(answers);
}

/** Passes the acknowledgement to the transport. A failure is returned as a rejected promise, and never thrown. */
export function accept(tracked: TrackedDelivery): Promise<void> | undefined {
  tracked.tracker.log('Acknowledging', tracked);
  try {
    return tracked.delivery.accept();
  } catch (error) {
    return Promise.reject(error);
  }
}
