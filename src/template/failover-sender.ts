import type { SessionHolder } from '../transaction/transaction-context.js';
import type { ConnectionSource } from '../connection/api.js';
import { asSendFailure } from '../session/jms-producer.js';
import type { Message } from '../message/message.js';
import type { Deadline } from '../support/deadline.js';
import { JmsError, SendError, hasCode } from '../support/errors.js';
import { SharedSession } from './shared-session.js';
import { ReconnectBuffer } from './reconnect-buffer.js';

/** A send is tried on at most this many connections, because its message may be what ends them. */
const MAX_CONNECTIONS = 4;

/** A send or a request, which can be repeated on a new connection. */
export interface SendOperation<T> {
  readonly message: Message;
  attempt(holder: SessionHolder): Promise<T>;
  /** Whether another attempt makes sense after this loss. Default: yes. */
  canResume?(loss: unknown): boolean;
  /** Set once the broker has the message. */
  readonly isSent?: boolean;
}

const sendersBySource = new WeakMap<ConnectionSource, FailoverSender>();

/** Repeats the sends of one connection factory after a lost connection, in their original order. */
export class FailoverSender {
  readonly #source: ConnectionSource;
  readonly #shared: SharedSession;
  readonly #buffer: ReconnectBuffer | undefined;
  #lastSequence = 0;

  static of(source: ConnectionSource): FailoverSender {
    const sender = sendersBySource.get(source) ?? new FailoverSender(source);
    sendersBySource.set(source, sender);
    return sender;
  }

  private constructor(source: ConnectionSource) {
    this.#source = source;
    this.#shared = SharedSession.of(source);
    this.#buffer = source.reconnect && new ReconnectBuffer(source, source.reconnect);
  }

  async run<T>(operation: SendOperation<T>, deadline: Deadline, closing: AbortSignal | undefined): Promise<T> {
    const buffer = this.#buffer;
    this.#lastSequence++;
    const pending = { message: operation.message, sequence: this.#lastSequence, deadline, closing };
    const progress = { hasSession: false, isInDoubt: false };
    const attempt = (holder: SessionHolder) => {
      progress.hasSession = true;
      return operation.attempt(holder);
    };
    try {
      if (buffer && (buffer.hasPendingSends || this.#source.outage)) await buffer.add(pending);
      for (let losses = 1; ; losses++) {
        try {
          progress.hasSession = false;
          return await this.#shared.use(deadline, attempt);
        } catch (error) {
          if (error instanceof SendError && error.outcome === 'unknown') progress.isInDoubt = true;
          // A failure to connect is final, because the factory has already used up its own attempts.
          const isLoss =
            hasCode(error, 'CONNECTION_LOST') || (progress.hasSession && hasCode(error, 'CONNECTION_FAILED'));
          if (!buffer || !isLoss || losses === MAX_CONNECTIONS || operation.canResume?.(error) === false) throw error;
          await buffer.addAfterLoss(pending, causeOf(error as JmsError), losses);
        }
      }
    } catch (error) {
      if (operation.isSent) throw error;
      throw progress.isInDoubt && error instanceof JmsError
        ? new SendError('unknown', causeOf(error))
        : asSendFailure(error);
    }
  }
}

const causeOf = (error: JmsError) => (error instanceof SendError ? (error.cause as JmsError) : error);
