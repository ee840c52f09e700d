import { compileSelector, type ReceivedMessage } from '../../src/transport/toolkit.js';
import { Heap } from './heap.js';

const MAX_IDLE_INDEXES = 8;

/** A message in a queue. It keeps its sequence number, so that a requeued message returns to its old position. */
export interface StoredMessage {
  readonly message: ReceivedMessage;
  readonly sequence: number;
  /** When the message expires, by the broker's clock. */
  readonly expiresAt: number;
}

export const comesFirst = (a: StoredMessage, b: StoredMessage): boolean =>
  a.message.priority === b.message.priority ? a.sequence < b.sequence : a.message.priority > b.message.priority;

interface Entry extends StoredMessage {
  isTaken: boolean;
}

/** The messages that one selector matches, in order. */
export interface SelectorIndex {
  readonly matches: (message: ReceivedMessage) => boolean;
  readonly heap: Heap<Entry>;
  refCount: number;
}

/**
 * The messages that are ready for delivery. Each selector in use has an index of its own, so that taking a message
 * never scans past those that do not match. Taking a message only flags its entry, which the other indexes drop later.
 */
export class Backlog {
  readonly #all: SelectorIndex = { matches: () => true, heap: new Heap<Entry>(comesFirst), refCount: 0 };
  /** The indexes by selector, with the least recently opened first. */
  readonly #selective = new Map<string, SelectorIndex>();
  #size = 0;

  add({ message, sequence, expiresAt }: StoredMessage): void {
    const entry = { message, sequence, expiresAt, isTaken: false };
    this.#size++;
    this.#addTo(this.#all, entry);
    for (const index of this.#selective.values()) if (index.matches(message)) this.#addTo(index, entry);
  }

  /** A selector's first use reads the whole backlog once. */
  open(selector: string | undefined): SelectorIndex {
    if (selector === undefined) return this.#all;
    let index = this.#selective.get(selector);
    if (index === undefined) {
      const matches = compileSelector(selector);
      const entries = this.#all.heap.items.filter((entry) => !entry.isTaken && matches(entry.message));
      index = { matches, heap: new Heap<Entry>(comesFirst, entries), refCount: 0 };
    }
    this.#selective.delete(selector);
    this.#selective.set(selector, index);
    index.refCount++;
    return index;
  }

  /** A few unused indexes are kept, because one-off receives tend to repeat the same selector. */
  close(index: SelectorIndex): void {
    if (index === this.#all) return;
    index.refCount--;
    if (index.refCount > 0) return;
    const idle = [...this.#selective].filter(([, { refCount }]) => refCount === 0);
    for (const [selector] of idle.slice(0, -MAX_IDLE_INDEXES)) this.#selective.delete(selector);
  }

  peek({ heap }: SelectorIndex): StoredMessage | undefined {
    while (heap.peek()?.isTaken) heap.pop();
    return heap.peek();
  }

  /** Removes what `peek` has just returned. */
  take({ heap }: SelectorIndex): void {
    (heap.pop() as Entry).isTaken = true;
    this.#size--;
  }

  /** Returns the messages in no particular order. */
  list(): StoredMessage[] {
    return this.#all.heap.items.filter((entry) => !entry.isTaken);
  }

  /** Removes and returns the messages that `matches` accepts, in no particular order. */
  extract(matches: (stored: StoredMessage) => boolean): StoredMessage[] {
    const taken = this.#all.heap.items.filter((entry) => !entry.isTaken && matches(entry));
    for (const entry of taken) entry.isTaken = true;
    this.#size -= taken.length;
    return taken;
  }

  #addTo({ heap }: SelectorIndex, entry: Entry): void {
    // A heap is compacted only when most of its entries are taken, which keeps the amortised cost constant.
    if (heap.items.length > 2 * this.#size + 64) heap.retain((other) => !other.isTaken);
    heap.push(entry);
  }
}
