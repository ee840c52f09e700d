import { describeDestination, type Destination } from '../message/destination.js';
import { isDate } from '../support/built-ins.js';
import { UnsupportedFeatureError } from '../support/errors.js';
import { is } from '../support/options.js';

/** A place in a log: its oldest message, the next one to be sent, or the first one from a time on. */
export type StartPosition = 'start' | 'end' | Date;

export const startPositionRule = is.rule(
  "'start', 'end' or a valid Date",
  (value) => value === 'start' || value === 'end' || (isDate(value) && !Number.isNaN(value.getTime())),
);

/** Where a reader begins on every broker: it gets all that a queue holds, and what is sent to a topic from now on. */
export const defaultStartOf = ({ kind }: Destination): 'start' | 'end' => (kind === 'queue' ? 'start' : 'end');

/** Refuses a start that only a log can give. */
export function requireDefaultStart(
  broker: string,
  destination: Destination,
  startAt: StartPosition | undefined,
): void {
  if (startAt === undefined || startAt === defaultStartOf(destination)) return;
  const value = isDate(startAt) ? 'a date' : `'${startAt}'`;
  const alternative =
    destination.kind === 'queue'
      ? 'Purge the queue to skip its messages.'
      : 'A durable subscription collects messages from its first use on.';
  throw new UnsupportedFeatureError(
    broker,
    `the option 'startAt' with ${value} on the ${describeDestination(destination)}`,
    `That needs Kafka, or a RabbitMQ stream over rabbitmq://. ${alternative}`,
  );
}
