import type { OrderedSender } from '../../forwarding/ordered-sender.js';
import { JmsError, type Session } from '../../index.js';
import { ignoreError, logIgnored } from '../../support/debug.js';
import { hasCode, reasonOf } from '../../support/errors.js';
import type { DisconnectTracker } from './disconnect-tracker.js';
import { destinationOf, messageOf, type OutboxRow } from './outbox-repository.js';

/** A group of at least this many messages is published faster in one transaction than with a confirmation for each. */
const MIN_TRANSACTED_GROUP = 8;

/**
 * A message that was not published. `refused`: the broker refused the message, which counts towards parking it.
 * `disconnected`: the connection ended, and the message is not known to be the cause. `timedOut`: the broker did not
 * answer, as happens when a queue is full. `forbidden`: the relay's user may not send there.
 */
export interface PublishFailure {
  readonly row: OutboxRow;
  readonly kind: 'refused' | 'disconnected' | 'timedOut' | 'forbidden';
  readonly error: unknown;
}

/** Whether the other messages for the same destination would fail too. One forbidden send may be a single message's. */
export const concernsDestination = ({ kind, row }: PublishFailure): boolean =>
  kind === 'timedOut' || (kind === 'forbidden' && row.has_failed);

export interface PublishResult {
  readonly published: readonly OutboxRow[];
  readonly failures: readonly PublishFailure[];
}

/** Publishes one batch. A message of a group is sent only after the broker has confirmed the one before it. */
export class BatchPublisher {
  readonly #published: OutboxRow[] = [];
  readonly #failures: PublishFailure[] = [];
  readonly #session: Session;
  readonly #sender: OrderedSender;
  readonly #disconnects: DisconnectTracker;
  readonly #mayContinue: () => boolean;

  constructor(session: Session, sender: OrderedSender, disconnects: DisconnectTracker, mayContinue: () => boolean) {
    this.#session = session;
    this.#sender = sender;
    this.#disconnects = disconnects;
    this.#mayContinue = () => mayContinue() && session.isOpen;
  }

  /** `rows` must be in order within each group. A row that is never attempted is neither published nor failed. */
  async run(rows: readonly OutboxRow[]): Promise<PublishResult> {
    const groups = groupsOf(rows);
    const unattempted = groups.filter(([first]) => !first?.has_failed);
    const canTransact = this.#sender.connection.capabilities.transactions !== 'refused';
    const isLong = ({ length }: OutboxRow[]) => canTransact && length >= MIN_TRANSACTED_GROUP;
    await Promise.all([
      ...unattempted.filter((group) => !isLong(group)).map((group) => this.#sendInOrder(group)),
      this.#sendInTransaction(unattempted.filter(isLong)),
    ]);
    // A group whose first message has failed before is sent in isolation, in case that message is what ends the
    // connection.
    for (const group of groups.filter(([first]) => first?.has_failed)) {
      const blocksGroup = (failure: PublishFailure) =>
        concernsDestination(failure) && failure.row.destination === group[0]?.destination;
      if (!this.#failures.some(blocksGroup)) await this.#sendInOrder(group, true);
    }
    return { published: this.#published, failures: this.#failures };
  }

  async #sendInOrder(group: readonly OutboxRow[], isIsolated = false): Promise<void> {
    for (const row of group) if (!this.#mayContinue() || !(await this.#send(row, isIsolated))) return;
  }

  /**
   * Sends several groups in one transaction. If the transaction fails, the groups are sent again one message at a time,
   * which shows the message that the broker refuses.
   */
  async #sendInTransaction(groups: readonly OutboxRow[][]): Promise<void> {
    const rows = groups.flat();
    if (rows.length === 0 || !this.#mayContinue()) return;
    const send = async () =>
      this.#sender.sendInTransaction(
        rows.map((row) => ({ destination: destinationOf(row), message: readMessage(row) })),
      );
    const result = await send().catch(ignoreError('reading outbox rows for a transaction'));
    const { failure } = result ?? { failure: { error: undefined } };
    if (failure === undefined) {
      this.#published.push(...rows);
    } else if (this.#session.isOpen) {
      if (result) logIgnored('publishing outbox rows in one transaction', failure.error);
      await Promise.all(groups.map((group) => this.#sendInOrder(group)));
    } else {
      for (const row of rows) this.#failures.push({ row, kind: 'disconnected', error: failure.error });
    }
  }

  async #send(row: OutboxRow, isIsolated: boolean): Promise<boolean> {
    const isProbed = isIsolated && (await this.#disconnects.probe(this.#session, row));
    const wasConnectionSound = (isProbed || this.#published.length > 0) && this.#session.isOpen;
    try {
      await this.#session.createProducer(destinationOf(row)).send(readMessage(row));
      this.#published.push(row);
      if (isIsolated) this.#disconnects.forget(row);
      return true;
    } catch (error) {
      const kind = this.#kindOf(error);
      const isToBlame =
        kind === 'disconnected' && isIsolated && this.#disconnects.recordDisconnect(row, wasConnectionSound);
      this.#failures.push({ row, error, kind: isToBlame ? 'refused' : kind });
      return false;
    }
  }

  #kindOf(error: unknown): PublishFailure['kind'] {
    if (hasCode(error, 'NOT_AUTHORIZED', 'AUTHENTICATION_FAILED')) return 'forbidden';
    if (hasCode(error, 'TIMEOUT', 'LIMIT_EXCEEDED')) return 'timedOut';
    const isDisconnected = hasCode(error, 'CONNECTION_LOST', 'CONNECTION_FAILED', 'CLOSED') || !this.#session.isOpen;
    return isDisconnected ? 'disconnected' : 'refused';
  }
}

/** Splits rows by message group. A message without a group id forms a group of its own. */
function groupsOf(rows: readonly OutboxRow[]): OutboxRow[][] {
  const groups = new Map<string | OutboxRow, OutboxRow[]>();
  for (const row of rows) {
    const key = row.group_key ?? row;
    const group = groups.get(key);
    if (group) group.push(row);
    else groups.set(key, [row]);
  }
  return [...groups.values()];
}

function readMessage(row: OutboxRow) {
  try {
    return messageOf(row);
  } catch (cause) {
    throw new JmsError('CONVERSION_FAILED', `Row ${row.id} of the outbox holds no message: ${reasonOf(cause)}`, {
      cause,
    });
  }
}
