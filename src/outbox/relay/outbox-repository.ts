// The relay's SQL statements. Each commits on its own, so no database transaction is open during a call to the broker.
import type { CallOptions, Destination, Message } from '../../index.js';
import { fromJsonForm } from '../../message/json-form.js';
import { waitFor } from '../../support/deadline.js';
import { logIgnored } from '../../support/debug.js';
import { rowsOf } from '../../database/client.js';
import { NOTIFY, MIGRATOR, SHARD_COUNT, MESSAGE_COLUMNS } from '../tables.js';
import type { ParkedMessage } from './api.js';
import type { RelaySettings } from './settings.js';

/** A worker leases at most half of the shards, so that a second worker finds some too. */
const SHARDS_PER_LEASE = SHARD_COUNT / 2;
const BATCH_BYTES = 16 * 1024 * 1024;

/**
 * A condition that is false within a transaction that has written. On a connection that the application shares, such a
 * transaction would show the relay rows that may never be committed.
 */
const OUTSIDE_TRANSACTIONS = '(SELECT pg_current_xact_id_if_assigned()) IS NULL';
const FROM_NOW = (parameter: string) => `clock_timestamp() + ${parameter} * interval '1 millisecond'`;
const ROW_COLUMNS = 'id::text, lane, destination_kind, destination, is_temporary, group_key, message, attempts';

/** The columns that the outbox shares with the table of parked messages. */
interface MessageRow {
  readonly id: string;
  readonly lane: number;
  readonly destination_kind: Destination['kind'];
  readonly destination: string;
  readonly is_temporary: boolean;
  readonly group_key: string | null;
  readonly message: string;
  readonly attempts: number;
}

export interface OutboxRow extends MessageRow {
  /** Whether a send of the row has failed before, by a refusal or with the connection. */
  readonly has_failed: boolean;
}

/** A row that stays in the outbox, and is attempted again after `delay` milliseconds. */
export interface ScheduledRetry {
  readonly row: OutboxRow;
  readonly reason: string;
  readonly delay: number;
  /** The attempts that the row has used up. */
  readonly attempts: number;
}

export const destinationOf = ({ destination_kind: kind, destination: name, is_temporary }: MessageRow): Destination =>
  is_temporary ? { kind, name, temporary: true } : { kind, name };

export const messageOf = ({ message }: MessageRow): Message => fromJsonForm(JSON.parse(message));

export function describeRow(row: MessageRow, attempts: number, reason: string): ParkedMessage {
  const details = { id: row.id, destination: destinationOf(row), attempts, reason };
  try {
    return { ...details, message: messageOf(row) };
  } catch (error) {
    logIgnored('reading the message of an outbox row', error);
    return { ...details, message: undefined };
  }
}

/** Formats a PostgreSQL array as text, because every client can pass text as a parameter. */
const arrayLiteral = (items: readonly (string | number)[]) => `{${items.map((item) => JSON.stringify(item)).join()}}`;
const idsOf = (rows: readonly OutboxRow[]) => `{${rows.map(({ id }) => id).join()}}`;

/**
 * The relay's access to the outbox tables. Each message group belongs to one shard (the column `lane`), and a shard is
 * leased to one worker at a time, which keeps the group in order.
 */
export class OutboxRepository {
  readonly #settings: RelaySettings;

  constructor(settings: RelaySettings) {
    this.#settings = settings;
  }

  /** Leases shards that have due rows, starting with the shards that have waited longest. */
  async claim(holder: string, backedOff: readonly string[]): Promise<number[]> {
    const { tables, lease } = this.#settings;
    const claimed = await this.#query<{ lane: number }>(
      `UPDATE ${tables.shards} SET holder = $2, held_until = ${FROM_NOW('$3')} WHERE lane = ANY (ARRAY(
         SELECT lane FROM ${tables.shards} l
         WHERE ${OUTSIDE_TRANSACTIONS} AND lane BETWEEN 0 AND ${SHARD_COUNT - 1} AND held_until <= now()
           AND (SELECT o.id ${this.#dueExcept('false')} LIMIT 1) IS NOT NULL
         ORDER BY held_until LIMIT ${SHARDS_PER_LEASE} FOR UPDATE SKIP LOCKED)) RETURNING lane`,
      [arrayLiteral(backedOff), holder, lease],
    );
    return claimed.map(({ lane }) => lane);
  }

  /**
   * Reads the next batch of due rows, except those in `inFlight`. This is a separate statement from `claim()`, so that
   * it sees the deletions of the shards' previous holder.
   */
  read(
    shards: readonly number[],
    backedOff: readonly string[],
    inFlight: readonly OutboxRow[] = [],
  ): Promise<OutboxRow[]> {
    // The inner LIMIT is a subquery, whose value the planner cannot see. That keeps the planner from sorting a backlog
    // for which it has no statistics yet. The outer LIMIT is visible, and keeps the estimated cost low.
    return this.#query(
      `SELECT ${ROW_COLUMNS}, retry_at IS NOT NULL AS has_failed FROM unnest($2::smallint[]) AS l (lane), LATERAL (
         SELECT d.id, destination_kind, destination, is_temporary, group_key, message, attempts, retry_at,
           sum(octet_length(message)) OVER (ORDER BY d.id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS before
         FROM (SELECT * FROM (SELECT o.* ${this.#dueExcept('o.id = ANY ($5::bigint[])')} LIMIT (SELECT $3::integer)) s
           ORDER BY id LIMIT $3::integer) d) r
       WHERE ${OUTSIDE_TRANSACTIONS} AND coalesce(before, 0) < $4 ORDER BY r.id`,
      [
        arrayLiteral(backedOff),
        arrayLiteral(shards),
        Math.ceil(this.#settings.batchSize / shards.length),
        Math.floor(BATCH_BYTES / shards.length),
        idsOf(inFlight),
      ],
    );
  }

  /** Extends a lease, and resolves with the number of shards that `holder` still has. */
  async renew(holder: string): Promise<number> {
    const { tables, lease } = this.#settings;
    const update = `UPDATE ${tables.shards} SET held_until = ${FROM_NOW('$2')} WHERE holder = $1 RETURNING lane`;
    return (await this.#query(update, [holder, lease])).length;
  }

  /** Deletes the published rows. If `holder` is given, its shards are released too. */
  async remove(published: readonly OutboxRow[], holder?: string): Promise<void> {
    const { outbox, shards } = this.#settings.tables;
    // The rows are matched through arrays, which make the planner use the index however small it believes the table is.
    await this.#query(
      `WITH removed AS (DELETE FROM ${outbox} WHERE ctid = ANY (ARRAY(
         SELECT (SELECT o.ctid FROM ${outbox} o WHERE o.lane = p.lane AND o.id = p.id)
         FROM unnest($2::smallint[], $3::bigint[]) AS p (lane, id))))
       UPDATE ${shards} SET holder = NULL, held_until = clock_timestamp() WHERE holder = $1`,
      [holder ?? null, arrayLiteral(published.map(({ lane }) => lane)), idsOf(published)],
    );
  }

  async scheduleRetries(retries: readonly ScheduledRetry[]): Promise<void> {
    const changes = retries.map(({ row: { lane, id }, reason, delay, attempts }) => ({
      lane,
      id,
      reason,
      delay,
      attempts,
    }));
    await this.#query(
      `UPDATE ${this.#settings.tables.outbox} o SET attempts = s.attempts, last_error = s.reason, retry_at = ${FROM_NOW('s.delay')}
       FROM json_to_recordset($1::text::json) AS s (lane smallint, id bigint, reason text, delay float8, attempts integer)
       WHERE o.lane = s.lane AND o.id = s.id`,
      [JSON.stringify(changes)],
    );
  }

  async park({ lane, id }: OutboxRow, reason: string): Promise<void> {
    const { outbox, parked } = this.#settings.tables;
    await this.#query(
      `WITH moved AS (DELETE FROM ${outbox} WHERE lane = $1 AND id = $2 RETURNING *)
       INSERT INTO ${parked} (id, ${MESSAGE_COLUMNS}, attempts, last_error) SELECT id, ${MESSAGE_COLUMNS}, attempts + 1, $3 FROM moved`,
      [lane, id, reason],
    );
  }

  async listParked(limit: number, options: CallOptions): Promise<ParkedMessage[]> {
    const select = `SELECT ${ROW_COLUMNS}, last_error FROM ${this.#settings.tables.parked} p ORDER BY p.id LIMIT $1`;
    const rows = await this.#query<MessageRow & { last_error: string }>(select, [limit], options);
    return rows.map((row) => describeRow(row, row.attempts, row.last_error));
  }

  /** Moves parked rows back to the outbox. The rows keep their ids, so they are published before the rows that wait. */
  async retryParked(ids: readonly string[] | undefined, options: CallOptions): Promise<number> {
    const { outbox, parked } = this.#settings.tables;
    const [result] = await this.#query<{ count: number }>(
      `WITH moved AS (DELETE FROM ${parked} WHERE $1::bigint[] IS NULL OR id = ANY ($1::bigint[]) RETURNING *),
       back AS (INSERT INTO ${outbox} (id, ${MESSAGE_COLUMNS}) SELECT id, ${MESSAGE_COLUMNS} FROM moved RETURNING 1)
       SELECT count(*)::integer AS count, ${NOTIFY} FROM back`,
      [ids ? arrayLiteral(ids) : null],
      options,
    );
    return result?.count ?? 0;
  }

  /**
   * The clauses that select the due rows of the shard `l`, except those that meet `condition`. `$1` holds the
   * destinations to leave out.
   */
  #dueExcept(condition: string): string {
    const { outbox } = this.#settings.tables;
    // The conditions form one CASE, which the planner assumes to pass half of the rows. If it expected few rows, it
    // would estimate a long search and spend 200 ms on JIT-compiling each statement.
    return `FROM ${outbox} o WHERE o.lane = l.lane AND CASE
        WHEN o.destination = ANY ($1::text[]) OR o.retry_at > now() OR ${condition} THEN false
        WHEN o.group_key IS NULL THEN true
        ELSE (SELECT w.id FROM ${outbox} w WHERE w.group_key = o.group_key AND w.retry_at > now() AND w.id < o.id LIMIT 1) IS NULL
      END ORDER BY o.id`;
  }

  #query<Result>(text: string, values: unknown[], options?: CallOptions): Promise<Result[]> {
    return waitFor(
      'Asking the database',
      options,
      rowsOf<Result>(this.#settings.database, text, values).catch(MIGRATOR.explainMissingTables),
    );
  }
}
