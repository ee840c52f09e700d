import { OrderedSender } from '../../forwarding/ordered-sender.js';
import type { Session } from '../../index.js';
import { sleep } from '../../support/abort.js';
import { backoffDelay } from '../../support/backoff.js';
import { debug, logIgnored } from '../../support/debug.js';
import { reasonOf } from '../../support/errors.js';
import type { EventPublisher } from '../../support/event-publisher.js';
import { printable, quote, truncate } from '../../support/text.js';
import type { WakeupSignal } from '../../support/wakeup-signal.js';
import type { RelayEvents } from './api.js';
import { ShardLease } from './shard-lease.js';
import type { DisconnectTracker } from './disconnect-tracker.js';
import { BatchPublisher, concernsDestination, type PublishFailure, type PublishResult } from './batch-publisher.js';
import type { RelaySettings } from './settings.js';
import { describeRow, type OutboxRow, type ScheduledRetry, type OutboxRepository } from './outbox-repository.js';

/** A worker releases its shards after this many batches, so that the other shards are served too. */
const BATCHES_PER_LEASE = 8;
const OUTAGE_BACKOFF = { initialDelay: 100, multiplier: 2, maxDelay: 5_000 };
const TIMEOUT_BACKOFF = { initialDelay: 1_000, multiplier: 4, maxDelay: 60_000 };

/** The state that a relay's workers share between one `start()` and the next `stop()`. */
export interface RelayContext {
  readonly settings: RelaySettings;
  readonly repository: OutboxRepository;
  readonly events: EventPublisher<RelayEvents>;
  /** Wakes idle workers when the outbox may have due rows. */
  readonly wakeup: WakeupSignal;
  readonly stopping: AbortSignal;
  /** The destinations whose sends have timed out or are forbidden, by name. Their rows are skipped until the backoff ends. */
  readonly backoffs: Map<string, { readonly count: number; readonly until: number }>;
  readonly disconnects: DisconnectTracker;
}

/** Moves one batch after another from the database to the broker. */
export class RelayWorker {
  readonly #context: RelayContext;
  #senders: { readonly session: Session; readonly sender: OrderedSender } | undefined;
  /** The side that the worker is waiting for, which an `interrupted` event names. */
  #side: 'database' | 'broker' = 'broker';

  constructor(context: RelayContext) {
    this.#context = context;
  }

  /** Publishes until the relay stops. Never rejects. */
  async run(): Promise<void> {
    const { settings, events, wakeup, stopping } = this.#context;
    const isStopping = () => stopping.aborted;
    for (let attempt = 0; !isStopping();) {
      // The signal is taken before the poll, so that a notification during the poll is not missed.
      const notified = wakeup.signal;
      try {
        const hadWork = await this.#poll();
        attempt = 0;
        if (!hadWork) await sleep(settings.pollInterval, stopping, notified);
      } catch (error) {
        if (isStopping()) {
          logIgnored('stopping the outbox relay', error);
          break;
        }
        attempt++;
        events.emit('interrupted', { side: this.#side, error, attempt });
        await sleep(backoffDelay(OUTAGE_BACKOFF, attempt), stopping);
      }
    }
    await Promise.all([this.#senders?.session.close(), this.#senders?.sender.close()]);
  }

  /** Leases some shards and publishes their due rows. Resolves to whether there were any. */
  async #poll(): Promise<boolean> {
    const { settings, repository, stopping, backoffs } = this.#context;
    this.#side = 'broker';
    const { session, sender } = await this.#connect();
    this.#side = 'database';
    const backedOff = [...backoffs].filter(([, { until }]) => until > performance.now()).map(([name]) => name);
    const lease = new ShardLease(repository, settings.lease);
    await lease.acquire(backedOff);
    if (lease.shards.length === 0) return false;

    const publish = (rows: readonly OutboxRow[]) =>
      new BatchPublisher(session, sender, this.#context.disconnects, () => lease.isValid && !stopping.aborted).run(
        rows,
      );
    const { hadWork, failures } = await this.#drain(lease, backedOff, publish);
    const outage = failures.find(({ kind }) => kind !== 'refused');
    this.#side = 'broker';
    if (outage) throw outage.error;
    return hadWork;
  }

  /**
   * Publishes the batches of one lease. While the broker receives one batch, the database deletes the previous batch
   * and reads the next.
   */
  async #drain(
    lease: ShardLease,
    backedOff: readonly string[],
    publish: (rows: readonly OutboxRow[]) => Promise<PublishResult>,
  ) {
    const { settings, repository, stopping, backoffs } = this.#context;
    // Rows are deleted in order, so that a sequence that is published again after a crash still ends with its newest
    // message.
    let pendingRemoval: readonly OutboxRow[] = [];
    const removeAndReadNext = async (inFlight: readonly OutboxRow[], mayHaveMore: boolean) => {
      if (pendingRemoval.length > 0) await this.#remove(pendingRemoval);
      pendingRemoval = [];
      return mayHaveMore ? repository.read(lease.shards, backedOff, inFlight) : [];
    };
    try {
      let rows = await repository.read(lease.shards, backedOff);
      for (let batches = 1; ; batches++) {
        const readAhead = removeAndReadNext(rows, batches < BATCHES_PER_LEASE && rows.length >= settings.batchSize / 2);
        // A failure of the read-ahead is thrown further down, once the outcome of this batch has been recorded.
        const [outcome] = await Promise.all([publish(rows), Promise.allSettled([readAhead])]);
        const { published, failures } = outcome;
        pendingRemoval = [...pendingRemoval, ...published];
        if (backoffs.size > 0) for (const { destination } of published) backoffs.delete(destination);
        // A send that failed because the relay is stopping does not count against the message.
        if (failures.length > 0 && !stopping.aborted) await this.#recordFailures(failures);
        const next = await readAhead;
        // The rows that were read ahead must not overtake a row that was not published.
        if (next.length === 0 || published.length < rows.length)
          return { hadWork: batches > 1 || published.length + failures.length > 0, failures };
        rows = next;
      }
    } finally {
      lease.stopRenewing();
      await this.#remove(pendingRemoval, lease.holder);
    }
  }

  async #remove(published: readonly OutboxRow[], holder?: string): Promise<void> {
    const { repository, events } = this.#context;
    await repository.remove(published, holder);
    if (published.length > 0) events.emit('published', { count: published.length });
  }

  async #connect() {
    if (this.#senders?.session.isOpen) return this.#senders;
    const { settings, stopping: signal } = this.#context;
    await this.#senders?.sender.close();
    const connection = await settings.broker.connection({ signal });
    this.#senders = {
      session: await connection.createSession({ signal }),
      sender: new OrderedSender(connection),
    };
    return this.#senders;
  }

  #backOff(failures: readonly PublishFailure[]): void {
    const { backoffs, wakeup } = this.#context;
    for (const [name, kind] of new Map(failures.map(({ row, kind }) => [row.destination, kind]))) {
      const count = (backoffs.get(name)?.count ?? 0) + 1;
      const delay = backoffDelay(kind === 'timedOut' ? TIMEOUT_BACKOFF : OUTAGE_BACKOFF, count);
      debug?.(`The outbox relay skips the destination ${quote(name)} for ${delay} ms, after a send that was ${kind}`);
      backoffs.set(name, { count, until: performance.now() + delay });
      setTimeout(wakeup.notify, delay + 1).unref();
    }
  }

  /** Backs off the destinations that take nothing, and parks or schedules a retry for every other failed row. */
  async #recordFailures(failures: readonly PublishFailure[]): Promise<void> {
    const { settings, repository, events, wakeup } = this.#context;
    this.#backOff(failures.filter(concernsDestination));
    const retries: (ScheduledRetry & PublishFailure)[] = [];
    for (const failure of failures.filter(({ kind }) => kind !== 'timedOut')) {
      const { row, kind, error } = failure;
      const attempts = row.attempts + Number(kind === 'refused');
      const reason = printable(truncate(reasonOf(error), 1_000)).toWellFormed();
      if (kind === 'refused' && attempts >= settings.retry.maxAttempts) {
        await repository.park(row, reason);
        events.emit('parked', { ...describeRow(row, attempts, reason), error });
        continue;
      }
      // A row that is cut off again waits too, so that the rows behind it get a turn on the next connection.
      const mustWait = kind !== 'disconnected' || row.has_failed;
      const delay = mustWait ? backoffDelay(settings.retry, Math.max(1, attempts)) : 0;
      retries.push({ ...failure, reason, attempts, delay });
    }
    if (retries.length > 0) await repository.scheduleRetries(retries);
    for (const { row, attempts, reason, error } of retries.filter(({ kind }) => kind === 'refused'))
      events.emit('refused', { ...describeRow(row, attempts, reason), error });
    const longestDelay = Math.max(0, ...retries.map(({ delay }) => delay));
    if (longestDelay > 0) setTimeout(wakeup.notify, longestDelay + 1).unref();
  }
}
