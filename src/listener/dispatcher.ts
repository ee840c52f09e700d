import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import { onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { invalidArgument } from '../support/errors.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { describeValue } from '../support/text.js';
import { WakeupSignal } from '../support/wakeup-signal.js';
import { traitsOf } from '../transport/broker-traits.js';
import { CommitFailureTracker } from './commit-failure-tracker.js';
import type { ListenerTask } from './consumer-context.js';
import type { InboundMessage } from './inbound-message.js';
import { KeyOrderedExecutor } from './key-ordered-executor.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { readRetryHeaders } from './retry-headers.js';
import type { ListenerConsumer } from './listener-consumer.js';
import { prefetchFor } from './settings.js';
import { TaskSubmitter } from './task-submitter.js';

/**
 * Takes messages from a listener's consumers whenever a handler may start. The dispatcher survives the listener's
 * connections, so handlers that are left from a lost connection still count against the concurrency.
 */
export class Dispatcher {
  readonly executor: KeyOrderedExecutor<ListenerTask>;
  readonly #endpoint: ListenerEndpoint;
  readonly #commitFailures = new CommitFailureTracker();
  /** Ends the waits for a message, so that each consumer's loop checks the listener's state again. */
  readonly #reconfigured = new WakeupSignal();
  #messagesTaken = 0;

  constructor(endpoint: ListenerEndpoint) {
    this.#endpoint = endpoint;
    this.executor = new KeyOrderedExecutor(endpoint.settings.concurrency);
  }

  setConcurrency(concurrency: number): void {
    this.#reconfigured.notify();
    this.executor.setConcurrency(concurrency);
  }

  setPaused(isPaused: boolean): void {
    this.#reconfigured.notify();
    this.executor.setPaused(isPaused);
  }

  /** Resolves when the connection is stopping. A failure marks the connection as closed. */
  async run(connection: ListenerConnection): Promise<void> {
    const { stopping, consumers } = connection;
    const { settings } = this.#endpoint;
    const fail = (error: unknown) => {
      if (stopping.aborted) logIgnored('stopping a listener', error);
      else connection.markClosed(error);
    };
    const tasks = new TaskSubmitter(this.#endpoint, connection, this.executor, this.#commitFailures);
    const consume = (consumer: ListenerConsumer) => void this.#consume(connection, consumer, tasks).catch(fail);
    onAbort(stopping, () => this.#wakeConsumers());
    connection.allConsumers.forEach(consume);
    while (!stopping.aborted) {
      const { concurrency } = this.executor;
      if (settings.transacted && consumers.size < concurrency) {
        const adding = connection.addConsumer(concurrency);
        await waitFor('Subscribing', { timeout: Infinity, signal: stopping }, adding).then(consume, fail);
        continue;
      }
      if (!settings.transacted)
        for (const consumer of consumers) consumer.raisePrefetch(prefetchFor(settings, concurrency));
      await this.#reconfigured.wait();
    }
  }

  async #consume(connection: ListenerConnection, consumer: ListenerConsumer, tasks: TaskSubmitter): Promise<void> {
    const { executor } = this;
    const { transacted, batch, groupBy } = this.#endpoint.settings;
    const isPlain = batch === undefined && groupBy === undefined;
    const { stopping } = connection;
    tasks.addConsumer(consumer);
    while (!stopping.aborted) {
      if (transacted) {
        const { concurrency } = executor;
        if (connection.isSurplus(consumer, concurrency)) return this.#removeConsumer(connection, consumer);
        const mayPrefetch = consumer === connection.retryConsumer || !connection.fetchesSerially(concurrency);
        if (consumer.isPrefetching && !mayPrefetch) consumer.stopPrefetching();
      }
      const hasRoom = executor.hasRoom && consumer.hasRoom && (!transacted || consumer.isFree);
      const pause = hasRoom && connection.mayFetch(consumer) ? yieldIfBusy() : executor.changed.wait();
      if (pause !== undefined) {
        await pause;
        continue;
      }
      consumer.activity = 'fetching';
      const prefetched = isPlain ? consumer.flow.poll() : undefined;
      const messages = prefetched ? [this.#toInbound(prefetched)] : await this.#receive(connection, consumer);
      consumer.activity = undefined;
      if (messages.length === 0) executor.schedule();
      else tasks.submitNew(messages);
    }
  }

  async #removeConsumer({ consumers }: ListenerConnection, consumer: ListenerConsumer): Promise<void> {
    consumer.activity = 'closing';
    await consumer.session.close();
    consumers.delete(consumer);
    this.#wakeConsumers();
  }

  #wakeConsumers(): void {
    this.#reconfigured.notify();
    this.executor.schedule();
  }

  /** Waits for one message, and then for the rest of its batch. */
  async #receive(connection: ListenerConnection, consumer: ListenerConsumer): Promise<InboundMessage[]> {
    const { batch, groupBy } = this.#endpoint.settings;
    const { signal } = this.#reconfigured;
    const first = consumer.flow.poll() ?? (await consumer.receive(signal));
    if (first === undefined) return [];
    const deliveries = [first];
    if (batch !== undefined) {
      const waitEnded = new AbortController();
      void connection.track(connection.sleep(batch.maxWait, waitEnded.signal)).then(() => waitEnded.abort());
      const stopListening = onAbort(signal, () => waitEnded.abort());
      try {
        while (deliveries.length < batch.size && consumer.hasRoom) {
          const tracked = consumer.flow.poll() ?? (await consumer.receive(waitEnded.signal));
          if (tracked === undefined) break;
          deliveries.push(tracked);
        }
      } finally {
        waitEnded.abort(BATCH_COMPLETE);
        stopListening();
      }
    }
    if (first.message.deliveryTime !== undefined && traitsOf(connection.connection).hasOptionalScheduler)
      this.#endpoint.monitor.checkDeliveryTime(first.message);
    const messages = deliveries.map((tracked) => this.#toInbound(tracked));
    if (groupBy) {
      consumer.groupingSince = Date.now();
      await connection.track(Promise.all(messages.map((inbound) => this.#findGroup(inbound))));
      consumer.groupingSince = undefined;
    }
    return messages;
  }

  #toInbound(tracked: TrackedDelivery): InboundMessage {
    const { destination, groupBy } = this.#endpoint.settings;
    const { message, earlierAttempts } = readRetryHeaders(tracked.message, destination);
    const handler = this.#endpoint.router.handlerFor(message);
    this.#messagesTaken++;
    return {
      tracked,
      message,
      handler,
      sequence: this.#messagesTaken,
      earlierAttempts,
      lastFailure: undefined,
      deferredFailures: 0,
      probe: undefined,
      isExhausted: false,
      admittedAt: 0,
      isSuspect: tracked.message.deliveryCount > handler.retry.suspectAfter,
      group: groupBy ? undefined : message.groupId,
      decoding: undefined,
      acknowledging: undefined,
    };
  }

  /** A failure here counts as one of conversion, and the first attempt reports it. */
  async #findGroup(inbound: InboundMessage): Promise<void> {
    const { handler, message } = inbound;
    const groupBy = handler.groupBy ?? this.#endpoint.settings.groupBy;
    // A suspected poison message is not converted early, because the conversion may be what crashes the process.
    if (inbound.isSuspect) return;
    inbound.decoding = new Promise((resolve) => resolve(handler.decode(message))).then((payload) => {
      const key: unknown = groupBy?.(payload, message) ?? undefined;
      if (typeof key === 'string' || typeof key === 'number' || typeof key === 'bigint') inbound.group = String(key);
      else if (key !== undefined)
        throw invalidArgument(`groupBy must return a string or a number, not ${describeValue(key)}.`);
      return payload;
    });
    await Promise.allSettled([inbound.decoding]);
  }
}

/** An abort without a reason builds an error with a stack, which is costly. */
const BATCH_COMPLETE = Symbol('batch complete');
