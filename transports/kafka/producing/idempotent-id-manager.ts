import type { Cluster } from '../cluster/cluster.js';
import type { ProducerIdentity } from '../codec/records.js';
import type { ProducerIdManager } from './partition-queue.js';

/** Provides the producer id for sends outside transactions, by which the brokers recognise a repeated batch. */
export class IdempotentIdManager implements ProducerIdManager {
  readonly #cluster: Cluster;
  #initializing: Promise<ProducerIdentity> | undefined;
  #identity: ProducerIdentity | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async prepare(): Promise<ProducerIdentity> {
    if (this.#identity) return this.#identity;
    this.#initializing ??= this.#cluster.request('initProducerIdV4', [null, 0, -1n, -1]).finally(() => {
      this.#initializing = undefined;
    });
    this.#identity = await this.#initializing;
    return this.#identity;
  }

  discard(identity: ProducerIdentity): boolean {
    if (identity === this.#identity) this.#identity = undefined;
    return true;
  }
}
