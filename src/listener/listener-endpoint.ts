import type { Middleware } from '../middleware/middleware.js';
import type { PayloadCodec } from '../conversion/payload-codec.js';
import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import type { BatchHandler, ListenerErrorEvent, MessageHandler } from './api.js';
import type { ListenerSettings } from './settings.js';
import type { PoisonMessageDetector } from './poison-message-detector.js';

export interface ListenerEvents {
  listenerError(event: ListenerErrorEvent): void;
  deadLetter(event: DeadLetterEvent): void;
}

/** What stays the same from message to message. */
export interface ListenerEndpoint {
  readonly settings: ListenerSettings;
  readonly handler: MessageHandler | BatchHandler;
  readonly codec: PayloadCodec;
  readonly middleware: readonly Middleware[];
  readonly events: ListenerEvents;
  readonly trials: PoisonMessageDetector;
}

/** Why a message goes to the dead-letter queue. */
export interface DeadLetterReason {
  readonly error: unknown;
  readonly attempts: number;
}

/** One message in a listener's hands. */
export interface InboundMessage {
  /** As its session knows it. */
  readonly delivered: ReceivedMessage;
  /** As the handler sees it, without the marks of a retry. */
  readonly message: ReceivedMessage;
  /** The attempts that failed before it was sent again. */
  readonly earlierAttempts: number;
  /** Whether it may have killed a process. */
  readonly isSuspect: boolean;
  group?: string | undefined;
  /** The payload that `groupBy` saw, kept for the first attempt. */
  decoding?: Promise<unknown> | undefined;
  acknowledging?: Promise<void>;
}

export function report(
  { events, settings }: ListenerEndpoint,
  phase: ListenerErrorEvent['phase'],
  error: unknown,
  attempt: number,
  jobs: readonly InboundMessage[] = [],
): void {
  const about = jobs.length === 1 && { message: jobs[0]?.message };
  events.listenerError({ error, phase, listener: settings.name, destination: settings.destination, ...about, attempt });
}
