import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import { waitFor, type Deadline } from '../support/deadline.js';
import { closedError, ignore } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import type { CallKind, ClientHooks } from '../template/client-hooks.js';
import type { EventPublisher } from '../support/event-publisher.js';
import type { JmsEvents } from './events.js';
import type { StartupWarning } from './startup-warning.js';

/** How long closing waits for replies. The responder may be one of the listeners that it has just stopped. */
const REPLY_GRACE = { timeout: 1_000 };

/** Keeps count of a client's template calls, so that closing can let them end. */
export class TemplateCalls implements ClientHooks {
  readonly #events: EventPublisher<JmsEvents>;
  readonly #startingListeners: InFlight;
  readonly #startupWarning: StartupWarning;
  readonly #calls: Record<CallKind, InFlight> = { work: new InFlight(), request: new InFlight(), wait: new InFlight() };
  readonly #closing = new AbortController();
  #isClosed = false;

  constructor(reporter: EventPublisher<JmsEvents>, startingListeners: InFlight, startupWarning: StartupWarning) {
    this.#events = reporter;
    this.#startingListeners = startingListeners;
    this.#startupWarning = startupWarning;
  }

  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  run<T>(kind: CallKind, call: () => Promise<T>): Promise<T> {
    if (this.#isClosed) throw closedError('client');
    this.#startupWarning.templateUsed();
    return this.#calls[kind].track(call());
  }

  subscribed(): Promise<void> {
    return this.#startingListeners.idle();
  }

  deadLetter(event: DeadLetterEvent): void {
    this.#events.emit('deadLetter', event);
  }

  lateReply(message: ReceivedMessage): void {
    this.#events.emit('lateReply', { message });
  }

  /** Refuses new calls, lets sends settle, and then ends the calls that only wait. */
  async close(deadline: Deadline): Promise<void> {
    const { work, request, wait } = this.#calls;
    this.#isClosed = true;
    await deadline
      .race(Promise.all([work.idle(), waitFor('Closing', REPLY_GRACE, deadline.race(request.idle())).catch(ignore)]))
      .catch(ignore);
    this.#closing.abort();
    await deadline.race(Promise.all([request.idle(), wait.idle()])).catch(ignore);
    // Even past the deadline, the calls that have just been ended get a turn to give their connections back.
    await waitFor('Closing', { timeout: 0 }, Promise.all([work.idle(), request.idle(), wait.idle()])).catch(ignore);
  }
}
