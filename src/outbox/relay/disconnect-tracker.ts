import { emptyMessage, type Session } from '../../index.js';
import { logIgnored } from '../../support/debug.js';
import type { OutboxRow } from './outbox-repository.js';

/** So many suspicious disconnects in a row are taken for chance. Each further one uses up an attempt. */
const TOLERATED = 3;
const MAX_TRACKED_ROWS = 10_000;

/**
 * Tells a message that ends the connection from an outage. A disconnect is suspicious only if the message was alone in
 * flight, on a connection that had just confirmed other messages. Only the lease's holder counts, so this is in memory.
 */
export class DisconnectTracker {
  /** The suspicious disconnects of each row that has been cut off while it was alone. */
  readonly #counts = new Map<string, number>();

  /**
   * Sends empty messages to a temporary queue if the row is a suspect, and resolves to whether the broker confirmed
   * them. Their number grows, so that a link which always fails at the same message does not always fail at the row.
   */
  async probe(session: Session, { id }: OutboxRow): Promise<boolean> {
    const count = this.#counts.get(id);
    if (count === undefined) return false;
    try {
      const queue = await session.createTemporaryQueue();
      for (let sent = 0; sent <= count; sent++) await session.createProducer(queue).send(emptyMessage());
      await queue.delete();
      return true;
    } catch (error) {
      logIgnored('probing the connection of the outbox relay', error);
      return false;
    }
  }

  /** Records that the connection ended while only this row was in flight, and returns whether the row is to blame. */
  recordDisconnect({ id }: OutboxRow, wasConnectionSound: boolean): boolean {
    if (this.#counts.size >= MAX_TRACKED_ROWS) this.#counts.clear();
    const count = (this.#counts.get(id) ?? 0) + Number(wasConnectionSound);
    this.#counts.set(id, count);
    return wasConnectionSound && count > TOLERATED;
  }

  forget({ id }: OutboxRow): void {
    this.#counts.delete(id);
  }
}
