import { JmsError, hasCode, logIgnored, quote } from '../../src/transport/toolkit.js';
import type { Topology } from './topology.js';

/** How many checks in a row a queue may miss. A busy queue misses one now and then. */
const MAX_MISSED_CHECKS = 3;

/**
 * Detects that an idle listener's queue has stopped answering, as a quorum queue does when it loses its majority. The
 * broker then neither cancels the consumer nor closes the channel. It only reports no consumers for the queue.
 */
export class QueueMonitor {
  readonly #topology: Topology;
  readonly #queue: string;
  readonly #interval: number;
  #timer: NodeJS.Timeout | undefined;
  /** A check is `queued` while the channel is busy with another queue's check. */
  #checkState: 'none' | 'queued' | 'sent' = 'none';
  #hasDelivered = false;
  /** A stream reports no consumers even while it works, so only a queue that has reported one can be judged. */
  #reportsConsumers = false;
  #missedChecks = 0;

  constructor(topology: Topology, queue: string, interval: number) {
    this.#topology = topology;
    this.#queue = queue;
    this.#interval = interval;
  }

  /**
   * Called whenever a consumer has started. `hasConsumer` says whether the subscription still has one. A subscription
   * that may end after one message goes without `checkNow`, which saves it a round trip.
   */
  start(hasConsumer: () => boolean, checkNow: boolean): void {
    if (this.#timer !== undefined) return;
    this.#timer = setInterval(() => this.#onInterval(hasConsumer()), this.#interval).unref();
    if (checkNow) void this.#check();
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  recordDelivery(): void {
    this.#hasDelivered = true;
    this.#missedChecks = 0;
  }

  stallReason(): JmsError | undefined {
    if (!this.#reportsConsumers || this.#missedChecks <= MAX_MISSED_CHECKS) return undefined;
    const advice = 'Check that it is running, and that a majority of its replicas is up.';
    return new JmsError('TIMEOUT', `The queue ${quote(this.#queue)} does not answer. ${advice}`);
  }

  #onInterval(hasConsumer: boolean): void {
    const isIdle = hasConsumer && !this.#hasDelivered;
    this.#hasDelivered = false;
    // A check counts as missed until it is answered, because an unavailable queue may also leave it hanging.
    if (!isIdle) this.#missedChecks = 0;
    else if (this.#checkState !== 'queued') this.#missedChecks++;
    if ((isIdle || !this.#reportsConsumers) && this.#checkState === 'none') void this.#check();
  }

  async #check(): Promise<void> {
    this.#checkState = 'queued';
    try {
      const { consumerCount } = await this.#topology.run('Checking', (channel) => {
        this.#checkState = 'sent';
        return channel.checkQueue(this.#queue);
      });
      if (consumerCount === 0) return;
      this.#reportsConsumers = true;
      this.#missedChecks = 0;
    } catch (error) {
      logIgnored('checking that a queue answers', error);
      // Each further check would be refused too, and would add an error to the broker's log.
      if (hasCode(error, 'NOT_AUTHORIZED', 'IN_USE')) {
        this.#missedChecks = 0;
        this.stop();
      }
    } finally {
      this.#checkState = 'none';
    }
  }
}
