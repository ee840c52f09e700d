import { describeDestination } from '../message/destination.js';
import { describeMessage } from '../message/message.js';
import { noop, reasonOf } from '../support/errors.js';
import type { LogLines } from '../support/event-publisher.js';
import { quote } from '../support/text.js';
import type { JmsEvents } from './events.js';

/** An error in these phases may come from the application's code, so its stack is logged. */
const RUNS_USER_CODE: readonly JmsEvents['listenerError']['phase'][] = ['convert', 'handle', 'retry', 'reply'];

export const LOG_LINES: LogLines<JmsEvents> = {
  connected: noop,
  disconnected: ({ error }) => ['warn', error.message],
  reconnectFailed: ({ error, attempt, delay }) =>
    delay === undefined
      ? ['error', `Stopped reconnecting at attempt ${attempt}. ${error.message}`]
      : ['warn', `Reconnecting failed (attempt ${attempt}, the next in ${delay} ms). ${error.message}`],
  blocked: ({ reason }) => ['warn', `The broker takes no messages for now: ${reason}.`],
  unblocked: noop,
  listenerError: ({ error, phase, destination, message, attempt }) => [
    'warn',
    `The listener on ${describeDestination(destination)} failed (${phase}, attempt ${attempt}${message ? `, ${describeMessage(message)}` : ''}): ${reasonOf(error)}`,
    RUNS_USER_CODE.includes(phase) ? error : undefined,
  ],
  deadLetter: ({ message, error, deadLetterQueue }) => [
    'error',
    `Moved ${describeMessage(message)} to ${describeDestination(deadLetterQueue)}: ${reasonOf(error)}`,
  ],
  rejected: ({ message, error }) => [
    'error',
    `Rejected ${describeMessage(message)} of ${describeDestination(message.destination)}: ${reasonOf(error)}`,
  ],
  discarded: ({ message, error }) => [
    'error',
    `Discarded ${describeMessage(message)} of ${describeDestination(message.destination)}: ${reasonOf(error)}`,
  ],
  circuitOpened: ({ listener, error }) => [
    'error',
    `The circuit breaker of the listener ${quote(listener)} has opened, so it takes no work until a probe succeeds: ${reasonOf(error)}`,
  ],
  circuitClosed: ({ listener }) => ['warn', `The circuit breaker of the listener ${quote(listener)} has closed.`],
  lateReply: ({ message }) => ['warn', `Discarded ${describeMessage(message)}, a reply that no request waits for.`],
};
