import type { Channel } from 'amqplib';
import { Deferred, JmsError, closedError, ignoreError } from '../../src/transport/toolkit.js';
import { brokerError } from './errors.js';

/** An AMQP channel that records why it closed. The broker closes a channel whenever it refuses an operation on it. */
export class RabbitChannel<Kind extends Channel = Channel> {
  readonly raw: Kind;
  readonly #socket: { readonly reason: JmsError | undefined };
  readonly #ended = new Deferred<JmsError>();
  #isOpen = true;
  #refusal: unknown;

  constructor(raw: Kind, socket: { readonly reason: JmsError | undefined }) {
    this.raw = raw;
    this.#socket = socket;
    raw.on('error', (error: unknown) => {
      this.#refusal ??= error;
    });
    raw.prependListener('close', () => {
      this.#isOpen = false;
      // amqplib closes a lost connection's channels before it reports the cause, so the reason is read a microtask
      // later.
      queueMicrotask(() => this.#ended.resolve(this.#reason('The broker closed the channel')));
    });
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  get ended(): Promise<JmsError> {
    return this.#ended.promise;
  }

  throwIfEnded(what: string): void {
    if (!this.#isOpen) throw this.#reason(what);
  }

  /** `what` begins the text of a refusal, as in "Could not declare the queue". */
  async call<T>(what: string, work: (channel: Kind) => T | Promise<T>): Promise<T> {
    try {
      return await work(this.raw);
    } catch (error) {
      if (error instanceof JmsError) throw error;
      throw this.#isOpen ? brokerError(what, error) : this.#reason(what);
    }
  }

  /** Closes the channel, which makes the broker requeue its unacknowledged deliveries. */
  async close(): Promise<void> {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    await Promise.race([
      this.call('Closing', (channel) => channel.close()).catch(ignoreError('closing a channel')),
      this.ended,
    ]);
  }

  #reason(what: string): JmsError {
    if (this.#refusal !== undefined) return brokerError(what, this.#refusal);
    return this.#socket.reason ?? closedError('channel');
  }
}
