import type { Channel } from '../connection/ambient/ambient-transaction.js';
import type { ConnectionSource } from '../connection/api.js';
import { asSendFailure } from '../connection/producer.js';
import type { Message } from '../message/message.js';
import type { Deadline } from '../support/deadline.js';
import { JmsError, SendError, hasCode } from '../support/errors.js';
import { SharedSession } from './shared-session.js';
import { WaitingRoom } from './waiting-room.js';

/** A message may itself be what ends the connection, so it gets no more than this many. */
const MAX_CONNECTIONS = 4;

/** A send or a request, which may take several connections. */
export interface Errand<T> {
  readonly message: Message;
  attempt(channel: Channel): Promise<T>;
  /** Whether another attempt makes sense after this loss. Default: yes. */
  canResume?(loss: unknown): boolean;
  /** Set once the broker has the message. */
  readonly isSent?: boolean;
}

const couriersBySource = new WeakMap<ConnectionSource, Courier>();

/** Gets the sends on one factory to the broker, in order, across lost connections. */
export class Courier {
  readonly #source: ConnectionSource;
  readonly #shared: SharedSession;
  readonly #room: WaitingRoom | undefined;
  #lastTurn = 0;

  static of(source: ConnectionSource): Courier {
    const courier = couriersBySource.get(source) ?? new Courier(source);
    couriersBySource.set(source, courier);
    return courier;
  }

  private constructor(source: ConnectionSource) {
    this.#source = source;
    this.#shared = SharedSession.of(source);
    this.#room = source.reconnect && new WaitingRoom(source, source.reconnect);
  }

  async run<T>(errand: Errand<T>, deadline: Deadline, closing: AbortSignal | undefined): Promise<T> {
    const room = this.#room;
    const visitor = { message: errand.message, turn: ++this.#lastTurn, deadline, closing };
    const progress = { hasChannel: false, isInDoubt: false };
    const attempt = (channel: Channel) => {
      progress.hasChannel = true;
      return errand.attempt(channel);
    };
    try {
      if (room && (room.isOccupied || this.#source.outage)) await room.enter(visitor);
      for (let losses = 1; ; losses++) {
        try {
          progress.hasChannel = false;
          return await this.#shared.use(deadline, attempt);
        } catch (error) {
          if (error instanceof SendError && error.outcome === 'unknown') progress.isInDoubt = true;
          // A factory that fails to connect has tried as long as it should.
          const isLoss =
            hasCode(error, 'CONNECTION_LOST') || (progress.hasChannel && hasCode(error, 'CONNECTION_FAILED'));
          if (!room || !isLoss || losses === MAX_CONNECTIONS || errand.canResume?.(error) === false) throw error;
          await room.reenter(visitor, causeOf(error as JmsError), losses);
        }
      }
    } catch (error) {
      if (errand.isSent) throw error;
      throw progress.isInDoubt && error instanceof JmsError
        ? new SendError('unknown', causeOf(error))
        : asSendFailure(error);
    }
  }
}

const causeOf = (error: JmsError) => (error instanceof SendError ? (error.cause as JmsError) : error);
