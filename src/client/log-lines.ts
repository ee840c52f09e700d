import { describeDestination } from '../message/destination.js';
import { describeMessage } from '../message/message.js';
import { ignore, reasonOf } from '../support/errors.js';
import type { LogLines } from '../support/event-publisher.js';
import type { JmsEvents } from './events.js';

export const LOG_LINES: LogLines<JmsEvents> = {
  connected: ignore,
  disconnected: ({ error }) => ['warn', error.message],
  reconnectFailed: ({ error, attempt, delay }) =>
    delay === undefined
      ? ['error', `Stopped reconnecting at attempt ${attempt}. ${error.message}`]
      : ['warn', `Reconnecting failed (attempt ${attempt}, the next in ${delay} ms). ${error.message}`],
  blocked: ({ reason }) => ['warn', `The broker takes no messages for now: ${reason}.`],
  unblocked: ignore,
  listenerError: ({ error, phase, destination, message, attempt }) => [
    'warn',
    `The listener on ${describeDestination(destination)} failed (${phase}, attempt ${attempt}${message ? `, ${describeMessage(message)}` : ''}): ${reasonOf(error)}`,
  ],
  deadLetter: ({ message, error, deadLetterQueue }) => [
    'error',
    `Moved ${describeMessage(message)} to ${describeDestination(deadLetterQueue)}: ${reasonOf(error)}`,
  ],
  lateReply: ({ message }) => ['warn', `Discarded ${describeMessage(message)}, a reply that no request waits for.`],
};
