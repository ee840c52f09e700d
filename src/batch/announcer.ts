import { defaultConverter, topic, type Destination, type Jms, type Logger } from '../index.js';
import { ignore, reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { defined } from '../support/objects.js';
import { EventPublisher } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import type { JobsOptions } from './api.js';
import type { JobEvent } from './records.js';

/** Tells the topic and the log. A broker that is down holds no job up. */
export class Announcer {
  readonly #sending = new InFlight();
  readonly #jms: Jms | undefined;
  readonly #destination: Destination | false;
  readonly #events: EventPublisher<Record<keyof Logger, string>>;

  constructor({ jms, events = topic('jmskit.jobs'), logger }: JobsOptions) {
    this.#jms = jms;
    this.#destination = events && { converter: defaultConverter, ...events };
    this.#events = new EventPublisher({ warn: (text) => ['warn', text], error: (text) => ['error', text] }, logger);
  }

  readonly warn = (text: string): void => this.#events.emit('warn', text);
  readonly error = (text: string): void => this.#events.emit('error', text);

  announce(given: JobEvent): void {
    const { event, job, executionId, status, step, failure } = given;
    const subject = `execution ${executionId} of the job ${quote(job)}`;
    if (event === 'jobEnded' && status === 'failed') this.error(`The ${subject} failed. ${failure ?? ''}`);
    if (this.#jms === undefined || this.#destination === false) return;
    const properties = defined({ event, job, status, step });
    this.#sending
      .track(this.#jms.template.convertAndSend(this.#destination, defined(given), { properties }))
      .then(ignore, (error: unknown) =>
        this.warn(`The event ${event} of the ${subject} was not published: ${reasonOf(error)}`),
      );
  }

  idle(): Promise<void> {
    return this.#sending.idle();
  }
}
