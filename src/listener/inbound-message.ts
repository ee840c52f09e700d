import type { DeliveryState } from '../consumer/delivery-state.js';
import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import type { ReceivedMessage } from '../message/message.js';
import type { Handler } from './handler-router.js';

/** One message that a listener has taken from its consumer. */
export interface InboundMessage {
  readonly tracked: TrackedDelivery;
  /** The message as the handler sees it, without the retry headers. */
  readonly message: ReceivedMessage;
  readonly handler: Handler;
  /** The message's place in the order in which the listener took its messages. */
  readonly sequence: number;
  /** How many attempts failed before the message was sent again as a retry copy, or deferred by the circuit breaker. */
  earlierAttempts: number;
  /** The latest failed attempt of its handler in this process. */
  lastFailure: DeadLetterReason | undefined;
  /** How many of its attempts failed while the circuit was open, and so did not count. */
  deferredFailures: number;
  /** Set while the message is the probe of an open circuit. */
  probe: 'running' | 'succeeded' | undefined;
  /** Whether the message gets no further attempt, although it has some left. */
  isExhausted: boolean;
  /** When its wait for the rate limit ended, in milliseconds since the epoch. During the wait this is Infinity. */
  admittedAt: number;
  /** Whether the message has been delivered so often that it may be what crashes the process. */
  readonly isSuspect: boolean;
  group: string | undefined;
  /** The payload that `groupBy` saw, which is kept for the first attempt. */
  decoding: Promise<unknown> | undefined;
  /** Set once the acknowledgement or commit has begun. */
  acknowledging: Promise<void> | undefined;
  /** Runs if the message is dead-lettered after it was held. It never rejects. */
  afterHeldDeadLetter?: () => Promise<void>;
}

/** Why a message goes to the dead-letter queue. */
export interface DeadLetterReason {
  readonly error: unknown;
  readonly attempts: number;
}

export const hasAcknowledgeBegun = ({ acknowledging }: InboundMessage): boolean => acknowledging !== undefined;

export const isRevoked = ({ tracked }: InboundMessage): boolean => tracked.state === 'revoked';

export function setState({ tracked }: InboundMessage, state: DeliveryState): void {
  tracked.tracker.transition(tracked, state);
}
