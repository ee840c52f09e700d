import { defaultConverter, topic, type Destination, type Jms, type Logger } from '../index.js';
import { reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { defined } from '../support/objects.js';
import { EventPublisher, type LogLines } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import type { JobsOptions } from './api.js';
import { underlyingError } from './failure.js';
import type { JobEvent } from './records.js';

/** If `error` comes from the application's code, its stack is logged after the text. */
export interface JobLog {
  warn(text: string, error?: unknown): void;
  error(text: string, error?: unknown): void;
}

interface LogEntry {
  readonly text: string;
  readonly error: unknown;
}

const LOG_LINES: LogLines<Record<keyof Logger, LogEntry>> = {
  warn: ({ text, error }) => ['warn', text, underlyingError(error)],
  error: ({ text, error }) => ['error', text, underlyingError(error)],
};

/**
 * Publishes job events to the events destination, and writes failures to the log. No job waits for an event to be sent,
 * so a broker that is down delays no job.
 */
export class JobEventPublisher implements JobLog {
  readonly #sending = new InFlight();
  readonly #jms: Jms | undefined;
  readonly #destination: Destination | false;
  readonly #log: EventPublisher<Record<keyof Logger, LogEntry>>;

  constructor({ jms, events = topic('jmskit.jobs'), logger }: JobsOptions) {
    this.#jms = jms;
    this.#destination = events && { converter: defaultConverter, ...events };
    this.#log = new EventPublisher(LOG_LINES, logger);
  }

  readonly warn = (text: string, error?: unknown): void => this.#log.emit('warn', { text, error });
  readonly error = (text: string, error?: unknown): void => this.#log.emit('error', { text, error });

  /** `cause` is the error that failed the execution. It goes to the log, and is not part of the event. */
  publish(jobEvent: JobEvent, cause?: unknown): void {
    const { event, job, executionId, status, step, failure } = jobEvent;
    const subject = `execution ${executionId} of the job ${quote(job)}`;
    if (event === 'jobEnded' && status === 'failed') this.error(`The ${subject} failed. ${failure ?? ''}`, cause);
    if (this.#jms === undefined || this.#destination === false) return;
    const properties = defined({ event, job, status, step });
    this.#sending
      .track(this.#jms.template.convertAndSend(this.#destination, defined(jobEvent), { properties }))
      .catch((error: unknown) =>
        this.warn(`The event ${event} of the ${subject} was not published: ${reasonOf(error)}`, error),
      );
  }

  idle(): Promise<void> {
    return this.#sending.idle();
  }
}
