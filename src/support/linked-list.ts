/** The fields of an item that belong to its list. */
export interface Linked<Item> {
  previous: Item | undefined;
  next: Item | undefined;
}

/**
 * A list whose items hold their own links. Collections that every message passes through use this, because a `Map` or
 * `Set` with that turnover keeps deleted messages alive and doubles the time of garbage collection.
 */
export class LinkedList<Item extends Linked<Item>> {
  #first: Item | undefined;
  #last: Item | undefined;
  #size = 0;

  get first(): Item | undefined {
    return this.#first;
  }

  get size(): number {
    return this.#size;
  }

  /** Inserts an item behind `previous`, or at the end. */
  add(item: Item, previous = this.#last): void {
    item.previous = previous;
    item.next = previous?.next;
    if (previous) previous.next = item;
    else this.#first = item;
    if (item.next) item.next.previous = item;
    else this.#last = item;
    this.#size++;
  }

  /** The item has to be in the list. */
  delete(item: Item): void {
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    item.previous = undefined;
    item.next = undefined;
    this.#size--;
  }

  toArray(): Item[] {
    const items: Item[] = [];
    for (let item = this.#first; item !== undefined; item = item.next) items.push(item);
    return items;
  }
}
