import type { CircuitProber } from './circuit-prober.js';
import type { CommitFailureTracker } from './commit-failure-tracker.js';
import type { InboundMessage } from './inbound-message.js';
import type { KeyOrderedExecutor, Task } from './key-ordered-executor.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import type { ListenerConsumer } from './listener-consumer.js';

/** The handling of one message, or of one batch. */
export interface ListenerTask extends Task {
  readonly consumer: ListenerConsumer;
  readonly messages: readonly InboundMessage[];
}

/** What the steps that handle one consumer's messages have in common. */
export interface ConsumerContext {
  readonly endpoint: ListenerEndpoint;
  readonly connection: ListenerConnection;
  readonly consumer: ListenerConsumer;
  readonly executor: KeyOrderedExecutor<ListenerTask>;
  readonly commitFailures: CommitFailureTracker;
  /** Absent for a listener without a circuit breaker. */
  readonly prober: CircuitProber | undefined;
}
