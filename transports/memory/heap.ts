/** A binary heap. `precedes` says whether one item comes out before another. */
export class Heap<T> {
  readonly #precedes: (a: T, b: T) => boolean;
  #items: T[] = [];

  constructor(precedes: (a: T, b: T) => boolean, items: readonly T[] = []) {
    this.#precedes = precedes;
    this.#rebuild([...items]);
  }

  /** The items, in no particular order. */
  get items(): readonly T[] {
    return this.#items;
  }

  peek(): T | undefined {
    return this.#items[0];
  }

  push(item: T): void {
    const items = this.#items;
    let at = items.length;
    while (at > 0) {
      const parent = (at - 1) >> 1;
      if (!this.#precedes(item, items[parent] as T)) break;
      items[at] = items[parent] as T;
      at = parent;
    }
    items[at] = item;
  }

  pop(): T | undefined {
    const first = this.#items[0];
    const last = this.#items.pop();
    if (last !== undefined && this.#items.length > 0) this.#sink(last, 0);
    return first;
  }

  retain(keep: (item: T) => boolean): void {
    this.#rebuild(this.#items.filter(keep));
  }

  #rebuild(items: T[]): void {
    this.#items = items;
    for (let at = (items.length >> 1) - 1; at >= 0; at--) this.#sink(items[at] as T, at);
  }

  #sink(item: T, from: number): void {
    const items = this.#items;
    let at = from;
    for (let child = 2 * at + 1; child < items.length; child = 2 * at + 1) {
      if (child + 1 < items.length && this.#precedes(items[child + 1] as T, items[child] as T)) child++;
      if (!this.#precedes(items[child] as T, item)) break;
      items[at] = items[child] as T;
      at = child;
    }
    items[at] = item;
  }
}
