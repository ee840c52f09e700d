import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import { onAbort } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { causesOf, hasCode } from '../support/errors.js';
import type { Acknowledger } from './acknowledger.js';
import type { ConsumerContext } from './consumer-context.js';
import { hasAcknowledgeBegun, isRevoked, setState, type InboundMessage } from './inbound-message.js';
import { withRetryHeaders } from './retry-headers.js';

/** `done`: the message needs nothing more from this process. It is acknowledged, or the broker delivers it again. */
export type RetryDecision = 'retry' | 'exhausted' | 'done';

/** Decides what follows a failed attempt of one consumer's handler, and waits for the next attempt. */
export class RetryHandler {
  readonly #context: ConsumerContext;
  readonly #acknowledger: Acknowledger;
  /** Ends the wait of each message that waits in place for its next attempt. */
  readonly #waits = new Map<TrackedDelivery, AbortController>();

  constructor(context: ConsumerContext, acknowledger: Acknowledger) {
    this.#context = context;
    this.#acknowledger = acknowledger;
  }

  async afterFailure(inbound: InboundMessage, error: unknown, attempt: number): Promise<RetryDecision> {
    const { endpoint, connection } = this.#context;
    const { circuitBreaker, settings } = endpoint;
    const { retry } = inbound.handler;
    inbound.lastFailure = { error, attempts: attempt };
    if (hasAcknowledgeBegun(inbound) || connection.closed.aborted) return 'done';
    await this.#acknowledger.rollback();
    if (isRevoked(inbound)) return 'done';
    const isLast = attempt >= retry.maxAttempts;
    if ((isLast && circuitBreaker === undefined) || !this.#isRetryable(inbound, error, attempt)) return 'exhausted';
    if (this.#deferIfOpen(inbound, error, attempt)) return 'done';
    if (isLast) return 'exhausted';
    const delay = backoffDelay(retry, attempt);
    // A retry copy would let the next message of the group overtake. The key of a suspected poison message is unknown.
    const isOrdered = inbound.group !== undefined || (inbound.isSuspect && settings.groupBy !== undefined);
    if (retry.mode === 'resend' && !isOrdered) {
      // The broker would discard an expired retry copy without a trace.
      if ((inbound.message.expiration ?? Infinity) <= Date.now() + delay) return 'exhausted';
      if (await this.#sendRetryCopy(inbound, attempt, delay)) {
        await this.#acknowledger.tryAcknowledge([inbound]);
        return 'done';
      }
    }
    await this.#waitInPlace(inbound, delay);
    if (isRevoked(inbound) || hasAcknowledgeBegun(inbound)) return 'done';
    if (!connection.stopping.aborted) return 'retry';
    // The listener is stopping, and a subscription that is not durable would take the message with it.
    return connection.destinations.isDurable ? 'done' : 'exhausted';
  }

  /** Frees the handlers' places of revoked messages that were waiting for another attempt. */
  cancelWaits(revoked: readonly TrackedDelivery[]): void {
    if (this.#waits.size > 0) for (const tracked of revoked) this.#waits.get(tracked)?.abort();
  }

  /** The failure that opens the circuit, and every failure while it is open, uses up no attempt. */
  #deferIfOpen(inbound: InboundMessage, error: unknown, attempt: number): boolean {
    const { endpoint, prober } = this.#context;
    endpoint.circuitBreaker?.recordFailure(inbound, error);
    if (prober === undefined || endpoint.circuitBreaker?.isClosed) return false;
    inbound.earlierAttempts = attempt - 1;
    inbound.deferredFailures++;
    prober.defer(inbound);
    return true;
  }

  #isRetryable(inbound: InboundMessage, error: unknown, attempt: number): boolean {
    const { monitor } = this.#context.endpoint;
    try {
      const isFinal = causesOf(error).some((cause) => hasCode(cause, 'NON_RETRYABLE'));
      return !isFinal && inbound.handler.retry.retryOn(error);
    } catch (failure) {
      monitor.reportError('retry', failure, attempt, [inbound]);
      return true;
    }
  }

  /** Resolves to whether the broker has the retry copy. */
  async #sendRetryCopy(inbound: InboundMessage, attempts: number, deliveryDelay: number): Promise<boolean> {
    const { endpoint, connection, consumer } = this.#context;
    inbound.tracked.tracker.log('Sending a retry copy of', inbound.tracked);
    try {
      const source = endpoint.settings.destination;
      // A send to a composite would reach all of its members.
      const origin = source.members === undefined ? source : inbound.message.destination;
      const { transportRetries, retryQueue } = connection.destinations;
      const producer = consumer.session.createProducer(
        transportRetries?.queues.after(attempts) ?? retryQueue ?? origin,
      );
      await producer.send(withRetryHeaders(inbound.message, attempts), { deliveryDelay, signal: connection.closed });
      return true;
    } catch (error) {
      endpoint.monitor.reportError('retry', error, attempts, [inbound]);
      return false;
    }
  }

  async #waitInPlace(inbound: InboundMessage, delay: number): Promise<void> {
    const { endpoint, connection, executor } = this.#context;
    setState(inbound, 'retrying');
    if (isRevoked(inbound)) return;
    const wait = new AbortController();
    const stopListening = onAbort(connection.stopping, () => wait.abort());
    this.#waits.set(inbound.tracked, wait);
    // When the circuit opens, the message is deferred at once, so that a probe can have the handler's place.
    const stopWatchingCircuit = onAbort(endpoint.circuitBreaker?.opened.signal, () => wait.abort());
    await connection.sleep(delay, wait.signal);
    await executor.whilePaused(wait.signal);
    this.#waits.delete(inbound.tracked);
    stopWatchingCircuit();
    stopListening();
  }
}
