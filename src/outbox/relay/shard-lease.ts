import { randomUUID } from 'node:crypto';
import { debug, ignoreError } from '../../support/debug.js';
import type { OutboxRepository } from './outbox-repository.js';

/**
 * One worker's exclusive lease on some shards of the outbox. It lasts for a few batches, and renews itself meanwhile.
 */
export class ShardLease {
  readonly holder = randomUUID();
  shards: readonly number[] = [];
  readonly #repository: OutboxRepository;
  readonly #duration: number;
  #validUntil = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(repository: OutboxRepository, duration: number) {
    this.#repository = repository;
    this.#duration = duration;
  }

  /** Once the lease is no longer valid, another relay may be publishing from the same shards. */
  get isValid(): boolean {
    return performance.now() < this.#validUntil;
  }

  async acquire(backedOff: readonly string[]): Promise<void> {
    this.#validUntil = performance.now() + this.#duration;
    this.shards = await this.#repository.claim(this.holder, backedOff);
    if (this.shards.length > 0)
      this.#timer = setInterval(
        () => void this.#renew().catch(ignoreError('renewing an outbox lease')),
        this.#duration / 4,
      ).unref();
  }

  stopRenewing(): void {
    clearInterval(this.#timer);
  }

  async #renew(): Promise<void> {
    const requestedAt = performance.now();
    const holdsAllShards = (await this.#repository.renew(this.holder)) === this.shards.length;
    if (!holdsAllShards) debug?.('The outbox relay has lost the lease on some of its shards');
    this.#validUntil = holdsAllShards ? requestedAt + this.#duration : 0;
  }
}
