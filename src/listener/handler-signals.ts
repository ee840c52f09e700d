import { setMaxListeners } from 'node:events';
import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import { onAbort } from '../support/abort.js';
import type { InboundMessage } from './inbound-message.js';

/** Node.js warns of a leak beyond ten listeners on a signal, but concurrent handlers share one. */
const LISTENERS_PER_HANDLER = 10;

/**
 * Provides the `signal` of one consumer's handlers, which aborts when the connection closes or the message is revoked.
 * Brokers revoke whole partitions, so the messages of a partition share a signal, which spares building one for each.
 */
export class HandlerSignals {
  readonly #closed: AbortSignal;
  readonly #maxListeners: number;
  /** On a broker without partitions, the only key is undefined. */
  readonly #byPartition = new Map<number | undefined, AbortController>();
  /** The batches that span partitions, until they have been handled. */
  readonly #byBatch = new Map<readonly InboundMessage[], AbortController>();

  constructor(closed: AbortSignal, concurrency: number) {
    this.#closed = closed;
    this.#maxListeners = LISTENERS_PER_HANDLER * concurrency;
    onAbort(closed, () => {
      for (const controller of [...this.#byPartition.values(), ...this.#byBatch.values()])
        controller.abort(closed.reason);
    });
  }

  signalFor(messages: readonly InboundMessage[]): AbortSignal {
    if (this.#closed.aborted) return this.#closed;
    const partition = messages[0]?.message.partition;
    if (messages.length === 1 || messages.every(({ message }) => message.partition === partition))
      return this.#controllerIn(this.#byPartition, partition).signal;
    return this.#controllerIn(this.#byBatch, messages).signal;
  }

  /** Forgets the signal of a batch that has been handled. */
  release(batch: readonly InboundMessage[]): void {
    this.#byBatch.delete(batch);
  }

  abort(revoked: readonly TrackedDelivery[], reason: unknown): void {
    for (const { message } of revoked) {
      const controller = this.#byPartition.get(message.partition);
      this.#byPartition.delete(message.partition);
      controller?.abort(reason);
    }
    for (const [batch, controller] of this.#byBatch) {
      if (batch.some(({ tracked }) => tracked.revokedBy !== undefined)) controller.abort(reason);
    }
  }

  #controllerIn<Key>(controllers: Map<Key, AbortController>, key: Key): AbortController {
    const known = controllers.get(key);
    if (known !== undefined) return known;
    const controller = new AbortController();
    setMaxListeners(this.#maxListeners, controller.signal);
    controllers.set(key, controller);
    return controller;
  }
}
