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

export type DeliveryCounts = Record<DeliveryState, number>;

export const noDeliveries = (): DeliveryCounts => ({
  prefetched: 0,
  queued: 0,
  processing: 0,
  retrying: 0,
  awaitingAcknowledge: 0,
  held: 0,
  settling: 0,
  settled: 0,
  revoked: 0,
});

export const isFinal = (state: DeliveryState): boolean => state === 'settled' || state === 'revoked';

/** No application code works on a delivery in these states, so a revocation can drop it at once. */
export const isWaiting = (state: DeliveryState): boolean =>
  state === 'prefetched' || state === 'queued' || state === 'retrying' || state === 'held';

/** A delivery in these states has left the buffer, and nothing has begun to settle it. */
export const isHandedOver = (state: DeliveryState): boolean =>
  state !== 'prefetched' && state !== 'settling' && !isFinal(state);
