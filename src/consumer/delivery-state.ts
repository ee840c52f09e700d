/** Where a delivery stands, from its arrival until this process no longer answers for it. */
export type DeliveryState =
  /** The delivery waits in the consumer's buffer. */
  | 'prefetched'
  /** A listener has taken the delivery, which waits for the rest of its batch, its group or a free handler. */
  | 'queued'
  /** The application has the delivery: a handler is running, or `receive()` has returned the message. */
  | 'processing'
  /** An attempt has failed, and the delivery waits for the next. */
  | 'retrying'
  /** The listener's circuit is open, and the delivery waits for it to close. */
  | 'deferred'
  /** A handler in client mode has resolved without calling `acknowledge()`. */
  | 'awaitingAcknowledge'
  /** The dead-letter queue has not taken the message, which stays unacknowledged while that is retried. */
  | 'held'
  /** An acknowledgement, commit or rollback is under way. */
  | 'settling'
  /** The delivery has been acknowledged, or the broker has it back. */
  | 'settled'
  /** The transport has taken the delivery away. */
  | 'revoked';

/** How many deliveries are in each state that is not final. */
export class DeliveryCounts {
  prefetched = 0;
  queued = 0;
  processing = 0;
  retrying = 0;
  deferred = 0;
  awaitingAcknowledge = 0;
  held = 0;
  settling = 0;

  /** This runs several times for each message, and a switch is much faster there than a computed property name. */
  add(state: DeliveryState, change: number): void {
    switch (state) {
      case 'prefetched':
        this.prefetched += change;
        break;
      case 'queued':
        this.queued += change;
        break;
      case 'processing':
        this.processing += change;
        break;
      case 'retrying':
        this.retrying += change;
        break;
      case 'deferred':
        this.deferred += change;
        break;
      case 'awaitingAcknowledge':
        this.awaitingAcknowledge += change;
        break;
      case 'held':
        this.held += change;
        break;
      case 'settling':
        this.settling += change;
        break;
    }
  }
}

export const isFinal = (state: DeliveryState): boolean => state === 'settled' || state === 'revoked';

/** No application code works on a delivery in these states, so a revocation can drop it at once. */
export const isWaiting = (state: DeliveryState): boolean =>
  state === 'prefetched' || state === 'queued' || state === 'retrying' || state === 'deferred' || state === 'held';

/** A delivery in these states has left the buffer, and nothing has begun to settle it. */
export const isHandedOver = (state: DeliveryState): boolean =>
  state !== 'prefetched' && state !== 'settling' && !isFinal(state);
