import { Deferred, noop, type JmsError, type LossHandler } from '../../src/transport/toolkit.js';

/**
 * The lifecycle of an AMQP connection, session or link. A resource ends with its parent, so no promise is left pending.
 */
export class AmqpResource {
  /** Called if the resource ends after it has opened and before `close()` is called. */
  onLost: LossHandler = noop;
  readonly #parent: AmqpResource | undefined;
  readonly #onEnd = new Set<LossHandler>();
  readonly #opened = new Deferred();
  readonly #ended = new Deferred();
  readonly #endWithParent = (reason: JmsError) => this.end(reason);
  #state: 'opening' | 'open' | 'closing' = 'opening';
  #reason: JmsError | undefined;

  constructor(parent?: AmqpResource) {
    this.#parent = parent;
    parent?.whenEnded(this.#endWithParent);
  }

  get opened(): Promise<void> {
    return this.#opened.promise;
  }

  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  get isOpen(): boolean {
    return this.#state === 'open' && this.#reason === undefined;
  }

  get isClosing(): boolean {
    return this.#state === 'closing';
  }

  /** Why the resource has ended, or undefined if it has not. */
  get reason(): JmsError | undefined {
    return this.#reason;
  }

  throwIfEnded(): void {
    if (this.#reason) throw this.#reason;
  }

  whenEnded(callback: LossHandler): void {
    this.#onEnd.add(callback);
  }

  markOpen(): void {
    if (this.#state === 'opening') this.#state = 'open';
    this.#opened.resolve();
  }

  /** Resolves when the broker has answered the frame that `sendFrame` sends, or the parent has ended. */
  close(sendFrame: () => void): Promise<void> {
    if (this.#reason === undefined && !this.isClosing) {
      this.#state = 'closing';
      sendFrame();
    }
    return this.ended;
  }

  end(reason: JmsError): void {
    if (this.#reason !== undefined) return;
    const isLoss = this.isOpen;
    this.#reason = reason;
    if (this.#parent) this.#parent.#onEnd.delete(this.#endWithParent);
    this.#opened.reject(reason);
    if (isLoss) this.onLost(reason);
    for (const callback of this.#onEnd) callback(reason);
    this.#ended.resolve();
  }
}
