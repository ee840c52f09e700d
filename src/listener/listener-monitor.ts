import type { DeadLetterEvent } from '../message/dead-letter.js';
import { describeDestination, type Destination } from '../message/destination.js';
import { describeMessage, type ReceivedMessage } from '../message/message.js';
import type { GivenUpMessage } from '../middleware/client-observer.js';
import type { Middleware } from '../middleware/middleware.js';
import { summarizeError } from '../support/error-details.js';
import { JmsError } from '../support/errors.js';
import { quote } from '../support/text.js';
import type { TypedEmitter } from '../support/typed-emitter.js';
import type { ExhaustedEvent, ListenerErrorEvent } from './api.js';
import type { DeadLetterReason, InboundMessage } from './inbound-message.js';
import type { ListenerSettings } from './settings.js';

/** Clocks that are kept in step differ by less than so many milliseconds. */
const MIN_EARLY_DELIVERY = 250;

export type ListenerEvents = {
  listenerError: (event: ListenerErrorEvent) => void;
  deadLetter: (event: DeadLetterEvent) => void;
  rejected: (event: ExhaustedEvent) => void;
  discarded: (event: ExhaustedEvent) => void;
  /** Accompanies each of the three events above, for the observers among the handler's middleware. */
  gaveUp: (message: GivenUpMessage, middleware: readonly Middleware[]) => void;
  circuitOpened: (event: { readonly listener: string; readonly error: unknown }) => void;
  circuitClosed: (event: { readonly listener: string }) => void;
  warning: (text: string) => void;
  /** A warning about the broker's settings, which each connection finds again. */
  settingsWarning: (text: string) => void;
};

/** Raises one listener's events, and keeps the counters that `health()` shows. */
export class ListenerMonitor {
  handled = 0;
  failed = 0;
  deadLettered = 0;
  discarded = 0;
  lastError: { readonly text: string; readonly time: number } | undefined;
  /** When a message was last handled or acknowledged, in milliseconds since the epoch. */
  lastProgress: number | undefined;
  /** The subscriptions that were lost at once or with messages in flight, counted since the last progress. */
  lossSeries: { readonly count: number; readonly time: number; readonly error: unknown } | undefined;
  #hasWarnedOfEarlyDelivery = false;
  readonly #settings: ListenerSettings;
  readonly #events: TypedEmitter<ListenerEvents>;

  constructor(settings: ListenerSettings, events: TypedEmitter<ListenerEvents>) {
    this.#settings = settings;
    this.#events = events;
  }

  /** The event names the message only if the failure concerns exactly one. */
  reportError(
    phase: ListenerErrorEvent['phase'],
    error: unknown,
    attempt: number,
    concerned: readonly (Pick<InboundMessage, 'message'> & Partial<Pick<InboundMessage, 'handler'>>)[] = [],
  ): void {
    const { name: listener, destination } = concerned[0]?.handler ?? this.#settings;
    const about = concerned.length === 1 && { message: concerned[0]?.message };
    this.lastError = { text: summarizeError(error), time: Date.now() };
    this.#events.emit('listenerError', { error, phase, listener, destination, ...about, attempt });
  }

  /** Reports an attempt in which the conversion or the handler has failed. */
  reportFailedAttempt(...failure: Parameters<ListenerMonitor['reportError']>): void {
    this.failed++;
    this.reportError(...failure);
  }

  reportDeadLetter(inbound: InboundMessage, { error, attempts }: DeadLetterReason, deadLetterQueue: Destination): void {
    this.deadLettered++;
    this.#reportGivenUp('deadLetter', inbound, error);
    this.#events.emit('deadLetter', { message: inbound.message, error, attempts, deadLetterQueue });
  }

  reportRejected(inbound: InboundMessage, { error, attempts }: DeadLetterReason): void {
    this.deadLettered++;
    this.#reportGivenUp('reject', inbound, error);
    this.#events.emit('rejected', { message: inbound.message, error, attempts, listener: inbound.handler.name });
  }

  reportDiscarded(inbound: InboundMessage, { error, attempts }: DeadLetterReason): void {
    this.discarded++;
    this.#reportGivenUp('discard', inbound, error);
    this.#events.emit('discarded', { message: inbound.message, error, attempts, listener: inbound.handler.name });
  }

  #reportGivenUp(outcome: GivenUpMessage['outcome'], { handler }: InboundMessage, error: unknown): void {
    const { name: listener, destination, middleware } = handler;
    this.#events.emit('gaveUp', { outcome, destination, error, listener }, middleware);
  }

  reportCircuitOpened(error: unknown): void {
    this.#events.emit('circuitOpened', { listener: this.#settings.name, error });
  }

  reportCircuitClosed(): void {
    this.#events.emit('circuitClosed', { listener: this.#settings.name });
  }

  /** The broker discards the unacknowledged messages of a temporary queue, or of a subscription that is not durable. */
  reportLost(message: ReceivedMessage, deadLetterQueue: Destination, refusal: unknown): void {
    const queue = describeDestination(deadLetterQueue);
    const problem = `The subscription ended before the dead-letter ${queue} took ${describeMessage(message)}, so the broker discards it.`;
    const error = new JmsError('CLOSED', `${problem} Use a queue or a durable subscription.`, { cause: refusal });
    this.reportError('deadLetter', error, 1, [{ message }]);
  }

  reportStopTimeout(unfinished: number): void {
    const problem = `Stopping the listener ${quote(this.#settings.name)} timed out with handlers still running (${unfinished}), so their messages are requeued.`;
    const advice =
      'Raise the timeout. If a handler waits for the stop, it has to call stop() or close() itself, and not from a callback.';
    this.#events.emit('warning', `${problem} ${advice}`);
  }

  warn(text: string): void {
    this.#events.emit('warning', text);
  }

  warnOnce(text: string): void {
    this.#events.emit('settingsWarning', text);
  }

  /** Warns once if a delayed message has come well before its time. */
  checkDeliveryTime(message: ReceivedMessage): void {
    const early = (message.deliveryTime ?? 0) - Date.now();
    if (early < MIN_EARLY_DELIVERY || this.#hasWarnedOfEarlyDelivery) return;
    this.#hasWarnedOfEarlyDelivery = true;
    const problem = `The listener ${quote(this.#settings.name)} got ${describeMessage(message)} ${early} ms before its delivery time.`;
    this.#events.emit(
      'warning',
      `${problem} Set schedulerSupport="true" on the broker, and check that the clocks agree.`,
    );
  }

  recordProgress(): void {
    this.lastProgress = Date.now();
    this.lossSeries = undefined;
  }

  /** The loss of a subscription that had been open and idle for a while ends the series. */
  recordLoss(error: unknown, continuesSeries: boolean): void {
    const count = (this.lossSeries?.count ?? 0) + 1;
    this.lossSeries = continuesSeries ? { count, time: Date.now(), error } : undefined;
  }
}
