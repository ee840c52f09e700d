import { OrderedSender } from '../../forwarding/ordered-sender.js';
import type { Session } from '../../index.js';
import { sleep } from '../../support/abort.js';
import { backoffDelay } from '../../support/backoff.js';
import { ignore, reasonOf } from '../../support/errors.js';
import type { EventPublisher } from '../../support/event-publisher.js';
import { printable, truncate } from '../../support/text.js';
import type { RelayEvents } from './api.js';
import type { Bell } from './bell.js';
import { Lease } from './lease.js';
import { Publication, type Failure, type Outcome } from './publication.js';
import type { RelaySettings } from './settings.js';
import { describeRow, type Row, type Setback, type Store } from './store.js';

/** Then the lanes are given up, so that the others get their turn. */
const BATCHES_A_TURN = 8;
const OUTAGE_BACKOFF = { initialDelay: 100, multiplier: 2, maxDelay: 5_000 };
const STALL_BACKOFF = { initialDelay: 1_000, multiplier: 4, maxDelay: 60_000 };

/** What the workers of one run share. */
export interface Shift {
  readonly settings: RelaySettings;
  readonly store: Store;
  readonly reporter: EventPublisher<RelayEvents>;
  readonly bell: Bell;
  readonly stopping: AbortSignal;
  /** The destinations that have given no answer, which are left out for a while. */
  readonly stalls: Map<string, { readonly count: number; readonly until: number }>;
}

/** Takes one batch after another from the database to the broker. */
export class Worker {
  readonly #shift: Shift;
  #channel: { readonly session: Session; readonly sender: OrderedSender } | undefined;
  /** Which side it is waiting for. */
  #side: 'database' | 'broker' = 'broker';

  constructor(shift: Shift) {
    this.#shift = shift;
  }

  /** Never rejects. */
  async run(): Promise<void> {
    const { settings, reporter, bell, stopping } = this.#shift;
    const isStopping = () => stopping.aborted;
    for (let attempt = 0; !isStopping();) {
      const { next } = bell;
      try {
        const hadWork = await this.#takeTurn();
        attempt = 0;
        if (!hadWork) await sleep(settings.pollInterval, stopping, next);
      } catch (error) {
        if (isStopping()) break;
        reporter.emit('interrupted', { side: this.#side, error, attempt: ++attempt });
        await sleep(backoffDelay(OUTAGE_BACKOFF, attempt), stopping);
      }
    }
    await Promise.all([this.#channel?.session.close(), this.#channel?.sender.close()]);
  }

  async #takeTurn(): Promise<boolean> {
    const { settings, store, stopping, stalls } = this.#shift;
    this.#side = 'broker';
    const { session, sender } = await this.#connect();
    this.#side = 'database';
    const resting = [...stalls].filter(([, { until }]) => until > performance.now()).map(([name]) => name);
    const lease = new Lease(store, settings.lease);
    await lease.take(resting);
    if (lease.lanes.length === 0) return false;

    const publish = (rows: readonly Row[]) =>
      new Publication(session, sender, () => lease.isValid && !stopping.aborted).run(rows);
    const { hadWork, failures } = await this.#drain(lease, resting, publish);
    const trouble = failures.find(({ kind }) => kind !== 'refused');
    this.#side = 'broker';
    if (trouble) throw trouble.error;
    return hadWork;
  }

  /** The database clears the last batch and finds the next while the broker takes this one. */
  async #drain(lease: Lease, resting: readonly string[], publish: (rows: readonly Row[]) => Promise<Outcome>) {
    const { settings, store, stopping, stalls } = this.#shift;
    // No row is removed before an older one, so that what is published twice ends with the newest.
    let unremoved: readonly Row[] = [];
    const clearAndRead = async (inHand: readonly Row[], mayHaveMore: boolean) => {
      if (unremoved.length > 0) await this.#remove(unremoved);
      unremoved = [];
      return mayHaveMore ? store.read(lease.lanes, resting, inHand) : [];
    };
    try {
      let rows = await store.read(lease.lanes, resting);
      for (let batches = 1; ; batches++) {
        const ahead = clearAndRead(rows, batches < BATCHES_A_TURN && rows.length >= settings.batchSize / 2);
        const [{ published, failures }] = await Promise.all([publish(rows), ahead.catch(ignore)]);
        unremoved = [...unremoved, ...published];
        if (stalls.size > 0) for (const { destination } of published) stalls.delete(destination);
        // What a stop has cut off says nothing about the message.
        if (failures.length > 0 && !stopping.aborted) await this.#setBack(failures);
        const next = await ahead;
        // What was read ahead must not overtake a row that stays.
        if (next.length === 0 || published.length < rows.length)
          return { hadWork: batches > 1 || published.length + failures.length > 0, failures };
        rows = next;
      }
    } finally {
      lease.stopRenewing();
      await this.#remove(unremoved, lease.holder);
    }
  }

  async #remove(published: readonly Row[], holder?: string): Promise<void> {
    const { store, reporter } = this.#shift;
    await store.remove(published, holder);
    if (published.length > 0) reporter.emit('published', { count: published.length });
  }

  async #connect() {
    if (this.#channel?.session.isOpen) return this.#channel;
    const { settings, stopping: signal } = this.#shift;
    await this.#channel?.sender.close();
    const connection = await settings.broker.connection({ signal });
    return (this.#channel = {
      session: await connection.createSession({ signal }),
      sender: new OrderedSender(connection),
    });
  }

  async #setBack(failures: readonly Failure[]): Promise<void> {
    const { settings, store, reporter, stalls, bell } = this.#shift;
    const stalled = new Set(failures.filter(({ kind }) => kind === 'stalled').map(({ row }) => row.destination));
    for (const name of stalled) {
      const count = (stalls.get(name)?.count ?? 0) + 1;
      stalls.set(name, { count, until: performance.now() + backoffDelay(STALL_BACKOFF, count) });
    }
    const setbacks: (Setback & Failure)[] = [];
    for (const failure of failures.filter(({ kind }) => kind !== 'stalled')) {
      const { row, kind, error } = failure;
      const attempts = row.attempts + 1;
      const reason = printable(truncate(reasonOf(error), 1_000)).toWellFormed();
      if (kind === 'refused' && attempts >= settings.retry.maxAttempts) {
        await store.park(row, reason);
        reporter.emit('parked', { ...describeRow(row, attempts, reason), error });
      } else setbacks.push({ ...failure, reason, delay: kind === 'cut' ? 0 : backoffDelay(settings.retry, attempts) });
    }
    if (setbacks.length > 0) await store.postpone(setbacks);
    const refused = setbacks.filter(({ kind }) => kind === 'refused');
    for (const { row, reason, error } of refused)
      reporter.emit('refused', { ...describeRow(row, row.attempts + 1, reason), error });
    if (refused.length > 0) setTimeout(bell.ring, Math.max(...refused.map(({ delay }) => delay)) + 1).unref();
  }
}
