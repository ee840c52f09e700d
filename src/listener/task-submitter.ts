import type { DeliveryTracker } from '../consumer/delivery-tracker.js';
import { CircuitProber } from './circuit-prober.js';
import type { CommitFailureTracker } from './commit-failure-tracker.js';
import type { ConsumerContext, ListenerTask } from './consumer-context.js';
import type { InboundMessage } from './inbound-message.js';
import type { KeyOrderedExecutor } from './key-ordered-executor.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerConsumer } from './listener-consumer.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { ListenerInvoker } from './listener-invoker.js';

/** Turns the messages of one connection into tasks of the executor, or defers them while the circuit is open. */
export class TaskSubmitter {
  readonly #context: Omit<ConsumerContext, 'consumer'>;
  readonly #invokers = new WeakMap<DeliveryTracker, ListenerInvoker>();

  constructor(
    endpoint: ListenerEndpoint,
    connection: ListenerConnection,
    executor: KeyOrderedExecutor<ListenerTask>,
    commitFailures: CommitFailureTracker,
  ) {
    const { circuitBreaker: breaker, settings } = endpoint;
    const prober =
      breaker &&
      new CircuitProber({
        breaker,
        connection,
        batchSize: settings.batch?.size ?? 1,
        submit: (messages, cancelled, onEnd) => this.#submit(messages, cancelled, onEnd),
        wake: () => executor.schedule(),
      });
    this.#context = { endpoint, connection, executor, commitFailures, prober };
  }

  addConsumer(consumer: ListenerConsumer): void {
    this.#invokers.set(consumer.tracker, new ListenerInvoker({ ...this.#context, consumer }));
  }

  /** Takes one message, or one batch, that has just come from a consumer. */
  submitNew(messages: readonly InboundMessage[]): void {
    const { endpoint, connection, executor, prober } = this.#context;
    if (prober === undefined || endpoint.circuitBreaker?.isClosed) return this.#submit(messages, connection.stopping);
    // In the executor, the messages could get ahead of earlier ones of their group that are deferred.
    for (const inbound of messages) prober.defer(inbound);
    executor.schedule();
  }

  #submit(messages: readonly InboundMessage[], cancelled: AbortSignal, onEnd?: () => void): void {
    const { connection, executor } = this.#context;
    const invoker = messages[0] && this.#invokers.get(messages[0].tracked.tracker);
    if (invoker === undefined) return;
    executor.submit({
      consumer: invoker.consumer,
      messages,
      groups: groupsOf(messages),
      isExclusive: messages.some(isSuspect),
      cancelled,
      startedAt: 0,
      slot: 0,
      run: () => connection.track(onEnd ? invoker.run(messages).finally(onEnd) : invoker.run(messages)),
      onFailure: (error) => invoker.onFailure(messages, error),
    });
  }
}

const NO_GROUPS: readonly string[] = [];

const isSuspect = (inbound: InboundMessage) => inbound.isSuspect;

function groupsOf(messages: readonly InboundMessage[]): readonly string[] {
  if (messages.length === 1 && messages[0]?.group === undefined) return NO_GROUPS;
  const groups = messages.map(({ group }) => group).filter((group) => group !== undefined);
  return groups.length > 1 ? [...new Set(groups)] : groups;
}
