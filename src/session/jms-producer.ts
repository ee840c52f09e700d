import { resolveDestination } from '../message/destination-resolver.js';
import { describeDestination, type Destination } from '../message/destination.js';
import type { Message } from '../message/message.js';
import {
  SEND_DEFAULT_RULES,
  SEND_RULES,
  applySendOptions,
  type SendDefaults,
  type SendResult,
} from '../message/outgoing.js';
import { Deadline, type CallOptions } from '../support/deadline.js';
import { JmsError, SendError, closedError, type JmsErrorCode } from '../support/errors.js';
import { checkOptions, is, type Rules } from '../support/options.js';
import type { MessageProducer, ProducerSendOptions, Session } from './api.js';
import { sendIdFromDuplicateId } from './duplicate-id.js';

const PRODUCER_SEND_RULES: Rules<ProducerSendOptions> = { ...SEND_RULES, duplicateId: is.name };

export const sendDeadline = (destination: Destination, options: CallOptions): Deadline =>
  new Deadline(() => `Sending to ${describeDestination(destination)}`, options);

export class JmsProducer implements MessageProducer {
  readonly destination: Destination;
  readonly #session: Session;
  readonly #defaults: SendDefaults | undefined;
  #closed = false;

  constructor(session: Session, destination: Destination | string, defaults: SendDefaults | undefined) {
    this.destination = resolveDestination(destination);
    checkOptions('createProducer()', defaults, SEND_DEFAULT_RULES);
    this.#session = session;
    this.#defaults = defaults;
  }

  async send(message: Message, given: ProducerSendOptions = {}): Promise<SendResult> {
    checkOptions('send()', given, PRODUCER_SEND_RULES);
    const { duplicateId, ...options } = given;
    const composed = applySendOptions(message, options, this.#defaults);
    if (this.#closed) throw asSendFailure(closedError('producer'));
    const { timeout = this.#defaults?.timeout, signal = this.#defaults?.signal } = options;
    const deadline = sendDeadline(this.destination, { timeout, signal });
    try {
      return await this.#session.send(
        this.destination,
        composed,
        deadline,
        duplicateId && sendIdFromDuplicateId(duplicateId),
      );
    } finally {
      deadline.end();
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
  }
}

const ARGUMENT_ERRORS: readonly JmsErrorCode[] = [
  'INVALID_ARGUMENT',
  'CONVERSION_FAILED',
  'VALIDATION_FAILED',
  'UNSUPPORTED_FEATURE',
];

/** Gives an outcome to a failure that came before the message was written. An error in the caller's arguments stays as it is. */
export function asSendFailure(error: unknown): unknown {
  if (!(error instanceof JmsError) || error instanceof SendError) return error;
  return ARGUMENT_ERRORS.includes(error.code) ? error : new SendError('failed', error);
}

/** Turns an error that `start` throws synchronously into a rejection with an outcome. */
export function asSend<T>(start: () => Promise<T>): Promise<T> {
  try {
    return start();
  } catch (error) {
    return Promise.reject(asSendFailure(error));
  }
}
