import type { DeadLetterEvent } from '../message/dead-letter.js';
import type { ReceivedMessage } from '../message/message.js';
import { waitFor, type Deadline } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { closedError } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import type { CallKind, ClientHooks } from '../template/client-hooks.js';
import type { EventPublisher } from '../support/event-publisher.js';
import type { ClientObservers } from './client-observers.js';
import type { JmsEvents } from './events.js';
import type { StartupWarning } from './startup-warning.js';

/** How long closing waits for replies. The wait is short, because the responder may be a listener that has just been stopped. */
const REPLY_GRACE = { timeout: 1_000 };

/** Counts a client's template calls, so that closing can wait for them to end. */
export class TemplateCalls implements ClientHooks {
  readonly #events: EventPublisher<JmsEvents>;
  readonly #startingListeners: InFlight;
  readonly #startupWarning: StartupWarning;
  readonly #observers: ClientObservers;
  readonly #calls: Record<CallKind, InFlight> = { work: new InFlight(), request: new InFlight(), wait: new InFlight() };
  readonly #closing = new AbortController();
  #isClosed = false;

  constructor(
    reporter: EventPublisher<JmsEvents>,
    startingListeners: InFlight,
    startupWarning: StartupWarning,
    observers: ClientObservers,
  ) {
    this.#events = reporter;
    this.#startingListeners = startingListeners;
    this.#startupWarning = startupWarning;
    this.#observers = observers;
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
    const { message, error } = event;
    this.#observers.gaveUp({ outcome: 'deadLetter', destination: message.destination, error, listener: undefined });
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
      .race(
        Promise.all([
          work.idle(),
          waitFor('Closing', REPLY_GRACE, deadline.race(request.idle())).catch(
            ignoreError('awaiting the replies of a closing client'),
          ),
        ]),
      )
      .catch(ignoreError('awaiting the sends of a closing client'));
    this.#closing.abort();
    await deadline
      .race(Promise.all([request.idle(), wait.idle()]))
      .catch(ignoreError('ending the receives of a closing client'));
    // Even past the deadline, the calls that have just been ended get one tick to release their connections.
    await waitFor('Closing', { timeout: 0 }, Promise.all([work.idle(), request.idle(), wait.idle()])).catch(
      ignoreError('awaiting the last calls of a closing client'),
    );
  }
}
