import type { JmsError, LossHandler, ReceivedMessage } from '../../src/transport/toolkit.js';
import { Backlog, comesFirst, type Stored, type View } from './backlog.js';
import type { Clock } from './clock.js';
import { Heap } from './heap.js';

/** A consumer, as its queue sees it. */
export interface Reader {
  credit: number;
  readonly view: View;
  readonly deliver: (stored: Stored) => void;
  readonly onLost: LossHandler;
  /** The groups that it owns. */
  readonly groups: Set<string>;
  /** Messages of its groups that another reader came upon. */
  readonly reserved: Heap<Stored>;
  /** Those among them that its selector refuses. They wait until it closes. */
  refused: Stored[];
}

const inOrder = (stored: Stored[]) => stored.sort((a, b) => (comesFirst(a, b) ? -1 : 1));

/** A queue, or the queue behind a subscription: it shares its messages among competing readers. */
export class Queue {
  readonly counters = { enqueued: 0, acknowledged: 0, expired: 0, deadLettered: 0 };
  deadLetterAddress: string | undefined;
  readonly #clock: Clock;
  readonly #backlog = new Backlog();
  /** The reader that was served longest ago comes first. */
  readonly #readers = new Set<Reader>();
  readonly #groupOwners = new Map<string, Reader>();
  readonly #delayed = new Set<Stored>();
  #sequence = 0;
  #depth = 0;
  #isPaused = false;
  #onExpiry: ((message: ReceivedMessage) => void) | undefined;
  #nextExpiry = Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** How many messages it is answerable for: ready, delayed and delivered. */
  get depth(): number {
    return this.#depth;
  }

  get hasReaders(): boolean {
    return this.#readers.size > 0;
  }

  get readerCount(): number {
    return this.#readers.size;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  add(message: ReceivedMessage): void {
    const { time } = this.#clock;
    const { deliveryTime = 0, expiration } = message;
    const expiresAt = expiration === undefined ? Infinity : time.fromWall(expiration);
    const stored = { message, sequence: this.#sequence++, expiresAt };
    this.#depth++;
    this.counters.enqueued++;
    if (deliveryTime <= Date.now()) return this.putBack(stored);
    this.#delayed.add(stored);
    this.#clock.at(time.fromWall(deliveryTime), () => {
      if (this.#delayed.delete(stored)) this.putBack({ ...stored, sequence: this.#sequence++ });
    });
  }

  putBack(stored: Stored): void {
    this.#backlog.add(stored);
    this.#watchExpiry(stored);
    if (this.hasReaders) this.#clock.soon(this.dispatch);
  }

  acknowledge(): void {
    this.#depth--;
    this.counters.acknowledged++;
  }

  attach(selector: string | undefined, deliver: Reader['deliver'], onLost: LossHandler): Reader {
    const view = this.#backlog.open(selector);
    const groups = new Set<string>();
    const reserved = new Heap(comesFirst);
    const reader = { credit: 0, view, deliver, onLost, groups, reserved, refused: [] };
    this.#readers.add(reader);
    return reader;
  }

  detach(reader: Reader): void {
    this.#readers.delete(reader);
    this.#backlog.close(reader.view);
    for (const group of reader.groups) this.#groupOwners.delete(group);
    for (const stored of [...reader.reserved.items, ...reader.refused]) this.putBack(stored);
  }

  /** What is waiting, in the order of delivery. */
  list(): Stored[] {
    const heldForGroups = [...this.#readers].flatMap(({ reserved, refused }) => [...reserved.items, ...refused]);
    return inOrder([...this.#backlog.list(), ...heldForGroups].filter((stored) => !this.#isExpired(stored)));
  }

  /** Removes the waiting and the delayed messages that match. */
  extract(matches: (message: ReceivedMessage) => boolean): ReceivedMessage[] {
    this.removeExpired();
    const delayed = [...this.#delayed].filter((stored) => matches(stored.message) && this.#delayed.delete(stored));
    const taken = [...this.#takeWaiting(({ message }) => matches(message)), ...delayed];
    this.#depth -= taken.length;
    return taken.map(({ message }) => message);
  }

  changePriority(matches: (message: ReceivedMessage) => boolean, priority: number): number {
    const taken = this.#takeWaiting(({ message }) => matches(message));
    for (const stored of taken) this.putBack({ ...stored, message: { ...stored.message, priority } });
    return taken.length;
  }

  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.#clock.soon(this.dispatch);
  }

  /** From now on a message is handed to `receiver` when it expires, and not dropped when it is next come upon. */
  onExpiry(receiver: (message: ReceivedMessage) => void): void {
    this.#onExpiry = receiver;
    this.removeExpired();
  }

  /** For a message that has been taken out. */
  expire(message: ReceivedMessage): void {
    this.counters.expired++;
    this.#onExpiry?.(message);
  }

  removeExpired(): void {
    for (const { message } of this.#takeWaiting((stored) => this.#isExpired(stored))) {
      this.#depth--;
      this.expire(message);
    }
    if (this.#onExpiry) for (const stored of this.list()) this.#watchExpiry(stored);
  }

  /** Sends its consumers away. */
  end(reason: JmsError): void {
    for (const reader of [...this.#readers]) reader.onLost(reason);
  }

  /** Serves the readers in turn until none has both credit and a message. */
  readonly dispatch = (): void => {
    for (let hasMoved = !this.#isPaused; hasMoved;) {
      hasMoved = false;
      for (const reader of [...this.#readers]) {
        const stored = reader.credit > 0 ? this.#next(reader) : undefined;
        if (stored === undefined) continue;
        hasMoved = true;
        if (this.#isExpired(stored)) {
          this.#depth--;
          this.expire(stored.message);
        } else this.#offer(reader, stored);
      }
    }
  };

  #isExpired({ expiresAt }: Stored): boolean {
    return expiresAt !== Infinity && expiresAt <= this.#clock.time.now();
  }

  #watchExpiry({ expiresAt }: Stored): void {
    if (this.#onExpiry === undefined || expiresAt >= this.#nextExpiry) return;
    this.#nextExpiry = expiresAt;
    this.#clock.at(expiresAt, () => {
      this.#nextExpiry = Infinity;
      this.removeExpired();
    });
  }

  #takeWaiting(matches: (stored: Stored) => boolean): Stored[] {
    const taken = this.#backlog.extract(matches);
    for (const reader of this.#readers) {
      const held = new Set([...reader.reserved.items, ...reader.refused].filter(matches));
      reader.reserved.retain((stored) => !held.has(stored));
      reader.refused = reader.refused.filter((stored) => !held.has(stored));
      for (const stored of held) taken.push(stored);
    }
    return inOrder(taken);
  }

  #next({ view, reserved }: Reader): Stored | undefined {
    const shared = this.#backlog.peek(view);
    const own = reserved.peek();
    if (shared === undefined || (own !== undefined && comesFirst(own, shared))) return reserved.pop();
    this.#backlog.take(view);
    return shared;
  }

  #offer(reader: Reader, stored: Stored): void {
    const { groupId } = stored.message;
    if (groupId !== undefined) {
      const owner = this.#groupOwners.get(groupId) ?? reader;
      if (owner !== reader) {
        (owner.view.matches(stored.message) ? owner.reserved : owner.refused).push(stored);
        return;
      }
      this.#groupOwners.set(groupId, reader);
      reader.groups.add(groupId);
    }
    reader.credit--;
    this.#readers.delete(reader);
    this.#readers.add(reader);
    reader.deliver(stored);
  }
}
