import type { DeliveryState } from '../consumer/delivery-state.js';
import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import type { ReceivedMessage } from '../message/message.js';

/** One message that a listener has taken from its consumer. */
export interface InboundMessage {
  readonly tracked: TrackedDelivery;
  /** The message as the handler sees it, without the retry headers. */
  readonly message: ReceivedMessage;
  /** How many attempts failed before the message was sent again as a retry copy. */
  readonly earlierAttempts: number;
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
