/** A queue whose `shift` takes constant time at any length, which an array's does not. */
export class Fifo<T> {
  #incoming: T[] = [];
  /** These items are in reverse order, so that `pop()` takes the next one. */
  #outgoing: T[] = [];

  get size(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  get first(): T | undefined {
    return this.#outgoing.length > 0 ? this.#outgoing.at(-1) : this.#incoming[0];
  }

  push(item: T): void {
    this.#incoming.push(item);
  }

  unshift(item: T): void {
    this.#outgoing.push(item);
  }

  shift(): T | undefined {
    if (this.#outgoing.length === 0 && this.#incoming.length > 0) {
      const emptied = this.#outgoing;
      this.#outgoing = this.#incoming.reverse();
      this.#incoming = emptied;
    }
    return this.#outgoing.pop();
  }

  /** Empties the queue and returns what it held, in order. */
  takeAll(): T[] {
    const items = [...this.#outgoing.reverse(), ...this.#incoming];
    this.#incoming = [];
    this.#outgoing = [];
    return items;
  }
}
