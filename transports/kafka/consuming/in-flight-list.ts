import type { Delivery } from '../../../src/transport/toolkit.js';

/** The fields of a record that belong to the list. `delivery` is set exactly while the record is in it. */
export interface ListNode<Node> {
  delivery: Delivery | undefined;
  previous: Node | undefined;
  next: Node | undefined;
}

/**
 * The records that a consumer has, in the order of their delivery. They are linked to each other, because a `Map` that
 * every record passes through doubles the time of garbage collection.
 */
export class InFlightList<Node extends ListNode<Node>> {
  #last: Node | undefined;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  add(node: Node, delivery: Delivery): void {
    node.delivery = delivery;
    node.previous = this.#last;
    if (this.#last) this.#last.next = node;
    this.#last = node;
    this.#size++;
  }

  /** Returns whether the record was in the list. */
  delete(node: Node): boolean {
    if (node.delivery === undefined) return false;
    const { previous, next } = node;
    if (previous) previous.next = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    node.delivery = undefined;
    node.previous = undefined;
    node.next = undefined;
    this.#size--;
    return true;
  }

  records(): Node[] {
    const nodes: Node[] = [];
    for (let node = this.#last; node; node = node.previous) nodes.push(node);
    return nodes.reverse();
  }

  deliveries(): Delivery[] {
    return this.records().map(({ delivery }) => delivery as Delivery);
  }
}
