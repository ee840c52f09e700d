import type { ConnectionSource } from '../connection/api.js';
import { stillOffline, type ReconnectSettings } from '../connection/reconnect.js';
import type { Message } from '../message/message.js';
import { sizeOf } from '../message/size.js';
import { onAbort, sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import type { Deadline } from '../support/deadline.js';
import { Deferred } from '../support/deferred.js';
import { JmsError, closedError, hasCode } from '../support/errors.js';

/** This pause lets every send of a lost connection reach the buffer, and slows sends that fail on an open connection. */
const PAUSE = { initialDelay: 10, multiplier: 2, maxDelay: 1_000 };

/** A send that may have to wait. */
export interface PendingSend {
  readonly message: Message;
  /** The send's place in the order of all sends. */
  readonly sequence: number;
  readonly deadline: Deadline;
  /** Aborts when the send's client closes. The factory may be shared with other clients, and stay open. */
  readonly closing: AbortSignal | undefined;
}

interface Waiter {
  readonly sequence: number;
  readonly released: Deferred;
}

/** The bounded buffer in which sends wait for a connection. They leave it in the order in which they were made. */
export class ReconnectBuffer {
  readonly #source: ConnectionSource;
  readonly #limits: ReconnectSettings;
  readonly #waiters = new Set<Waiter>();
  #bytes = 0;
  #lastLoss: JmsError | undefined;
  #watch: AbortController | undefined;

  constructor(source: ConnectionSource, limits: ReconnectSettings) {
    this.#source = source;
    this.#limits = limits;
  }

  get hasPendingSends(): boolean {
    return this.#waiters.size > 0;
  }

  /** Adds a new send, or refuses it if the buffer is full. */
  add(send: PendingSend): Promise<void> {
    const { maxWaitingSends, maxWaitingBytes } = this.#limits;
    const size = sizeOf(send.message);
    const isFull = this.#waiters.size >= maxWaitingSends;
    if (!isFull && this.#bytes + size <= maxWaitingBytes) return this.#wait(send, size, 1);
    const limit = isFull ? `maxWaitingSends (${maxWaitingSends})` : `maxWaitingBytes (${maxWaitingBytes})`;
    const problem = `The broker is out of reach, and this send would exceed reconnect.${limit}.`;
    throw new JmsError('LIMIT_EXCEEDED', `${problem} ${this.#reason?.message ?? ''}`, { cause: this.#reason });
  }

  /** Adds a send that was under way. The limits do not apply, because its message is already in memory. */
  addAfterLoss(send: PendingSend, loss: JmsError, losses: number): Promise<void> {
    this.#lastLoss = loss;
    return this.#wait(send, sizeOf(send.message), losses);
  }

  get #reason(): JmsError | undefined {
    return this.#source.outage ?? this.#lastLoss;
  }

  async #wait({ sequence, deadline, closing }: PendingSend, size: number, losses: number): Promise<void> {
    const waiter: Waiter = { sequence, released: new Deferred() };
    this.#waiters.add(waiter);
    this.#bytes += size;
    if (this.#watch === undefined) {
      this.#watch = new AbortController();
      void this.#awaitConnection(this.#watch, losses);
    }
    const stopListening = onAbort(closing, () => waiter.released.reject(closedError('client')));
    try {
      await deadline.race(waiter.released.promise);
    } catch (error) {
      throw hasCode(error, 'TIMEOUT') && this.#reason ? stillOffline(this.#reason) : error;
    } finally {
      stopListening();
      this.#bytes -= size;
      if (this.#waiters.delete(waiter) && !this.hasPendingSends) this.#takeAll();
    }
  }

  async #awaitConnection({ signal }: AbortController, losses: number): Promise<void> {
    try {
      await sleep(backoffDelay(PAUSE, losses), signal);
      await (await this.#source.createConnection({ anonymous: true, timeout: Infinity, signal })).close();
      if (!signal.aborted) for (const { released } of this.#takeAll()) released.resolve();
    } catch (error) {
      if (!signal.aborted) for (const { released } of this.#takeAll()) released.reject(error);
    }
  }

  #takeAll(): Waiter[] {
    const waiters = [...this.#waiters].sort((a, b) => a.sequence - b.sequence);
    this.#waiters.clear();
    this.#watch?.abort();
    this.#watch = undefined;
    return waiters;
  }
}
