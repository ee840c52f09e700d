import type { Message } from '../message/message.js';
import type { UnackedDelivery, PrefetchBuffer } from './prefetch-buffer.js';

/** The messages that a session has handed over and not yet settled, in the order it did so. */
export class Unacknowledged {
  readonly #byMessage = new Map<Message, UnackedDelivery>();
  readonly #counts = new WeakMap<PrefetchBuffer, { count: number }>();
  readonly #seen = new WeakSet<Message>();

  add(held: UnackedDelivery): void {
    this.#byMessage.set(held.message, held);
    // A listener acknowledges nothing twice, and a weak set is costly.
    if (!held.inbox.isListeners) this.#seen.add(held.message);
    this.#count(held.inbox, 1);
  }

  /** Whether the session ever handed this message over. */
  knows(message: Message): boolean {
    return this.#byMessage.has(message) || this.#seen.has(message);
  }

  countFrom(inbox: PrefetchBuffer): number {
    return this.#counts.get(inbox)?.count ?? 0;
  }

  /** Takes out one message, or all of them. */
  take(message?: Message): UnackedDelivery[] {
    if (message === undefined) return this.#remove([...this.#byMessage.values()]);
    const held = this.#byMessage.get(message);
    return held === undefined ? [] : this.#remove([held]);
  }

  #remove(helds: UnackedDelivery[]): UnackedDelivery[] {
    for (const { message, inbox } of helds) {
      this.#byMessage.delete(message);
      this.#count(inbox, -1);
    }
    return helds;
  }

  #count(inbox: PrefetchBuffer, change: number): void {
    const counter = this.#counts.get(inbox);
    if (counter === undefined) this.#counts.set(inbox, { count: change });
    else counter.count += change;
  }
}

/** Returns each message to the front of the inbox it came from. */
export function redeliver(helds: readonly UnackedDelivery[]): void {
  for (const inbox of new Set(helds.map((held) => held.inbox))) {
    inbox.putBack(helds.filter((held) => held.inbox === inbox));
  }
}
