import { defaultConverter, topic, type Destination, type Jms, type Logger } from '../index.js';
import { reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { defined } from '../support/objects.js';
import { EventPublisher } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import type { JobsOptions } from './api.js';
import type { JobEvent } from './records.js';

/**
 * Publishes job events to the events destination, and writes failures to the log. No job waits for an event to be sent,
 * so a broker that is down delays no job.
 */
export class JobEventPublisher {
  readonly #sending = new InFlight();
  readonly #jms: Jms | undefined;
  readonly #destination: Destination | false;
  readonly #log: EventPublisher<Record<keyof Logger, string>>;

  constructor({ jms, events = topic('jmskit.jobs'), logger }: JobsOptions) {
    this.#jms = jms;
    this.#destination = events && { converter: defaultConverter, ...events };
    this.#log = new EventPublisher({ warn: (text) => ['warn', text], error: (text) => ['error', text] }, logger);
  }

  readonly warn = (text: string): void => this.#log.emit('warn', text);
  readonly error = (text: string): void => this.#log.emit('error', text);

  publish(jobEvent: JobEvent): void {
    const { event, job, executionId, status, step, failure } = jobEvent;
    const subject = `execution ${executionId} of the job ${quote(job)}`;
    if (event === 'jobEnded' && status === 'failed') this.error(`The ${subject} failed. ${failure ?? ''}`);
    if (this.#jms === undefined || this.#destination === false) return;
    const properties = defined({ event, job, status, step });
    this.#sending
      .track(this.#jms.template.convertAndSend(this.#destination, defined(jobEvent), { properties }))
      .catch((error: unknown) =>
        this.warn(`The event ${event} of the ${subject} was not published: ${reasonOf(error)}`),
      );
  }

  idle(): Promise<void> {
    return this.#sending.idle();
  }
}
