import type { MessageConsumer } from '../consumer/api.js';
import type { DeliveryTracker, TrackedDelivery } from '../consumer/delivery-tracker.js';
import type { FlowControl } from '../consumer/flow-control.js';
import type { Destination } from '../message/destination.js';
import type { Session } from '../session/api.js';
import { JmsError } from '../support/errors.js';

/** One of a listener's consumers, with its session. Each concurrent transaction needs a session of its own. */
export class ListenerConsumer {
  readonly session: Session;
  readonly destination: Destination;
  readonly tracker: DeliveryTracker;
  readonly flow: FlowControl;
  /** A consumer that does not prefetch asks the broker for one message at a time. */
  isPrefetching: boolean;
  activity: 'fetching' | 'closing' | undefined;
  /** Since when the dispatcher has been converting messages for `groupBy`, in milliseconds since the epoch. */
  groupingSince: number | undefined;

  constructor(session: Session, { destination, tracker, flow }: MessageConsumer) {
    this.session = session;
    this.destination = destination;
    this.tracker = tracker;
    this.flow = flow;
    this.isPrefetching = flow.prefetch > 0;
  }

  /** Whether another message would stay within the window. */
  get hasRoom(): boolean {
    return this.tracker.handedOver < this.flow.window && !this.flow.isFullOfHeld && !this.flow.isFullOfDeferred;
  }

  /** Whether no message is being worked on or settled. Held and deferred messages wait outside of any transaction. */
  get isFree(): boolean {
    const { held, deferred, settling } = this.tracker.counts;
    return this.tracker.handedOver - held - deferred + settling === 0;
  }

  /** How many messages a handler has been given that are neither settled nor held. */
  get inFlight(): number {
    const { processing, retrying, awaitingAcknowledge, settling } = this.tracker.counts;
    return processing + retrying + awaitingAcknowledge + settling;
  }

  raisePrefetch(prefetch: number): void {
    if (prefetch > this.flow.prefetch) this.flow.setPrefetch(prefetch);
  }

  /** The consumer first works off what it has prefetched, because requeued messages could return out of order. */
  stopPrefetching(): void {
    if (this.flow.prefetch > 0) this.flow.setPrefetch(0);
    if (this.flow.isIdle && this.isFree && !this.flow.keepsPrefetching) this.isPrefetching = false;
  }

  /** Waits for a delivery. Resolves with undefined once `signal` aborts. */
  async receive(signal: AbortSignal): Promise<TrackedDelivery | undefined> {
    try {
      const tracked = await this.flow.take(Infinity, signal);
      if (tracked === undefined) throw new JmsError('CLOSED', "The listener's connection was closed.");
      return tracked;
    } catch (error) {
      if (!signal.aborted) throw error;
      // A message that is on its way has to be taken, or those of the listener's other consumers would overtake it.
      return this.isPrefetching ? undefined : this.flow.take(0, undefined);
    }
  }
}
