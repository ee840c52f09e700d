import { LinkedList, type Delivery, type Linked } from '../../../src/transport/toolkit.js';

/** The fields of a record that belong to the list. `delivery` is set exactly while the record is in it. */
export interface ListNode<Node> extends Linked<Node> {
  delivery: Delivery | undefined;
}

/** The records of one partition that a consumer has, in the order of their delivery. */
export class InFlightList<Node extends ListNode<Node>> {
  readonly #records = new LinkedList<Node>();

  get size(): number {
    return this.#records.size;
  }

  add(node: Node, delivery: Delivery): void {
    node.delivery = delivery;
    this.#records.add(node);
  }

  /** Returns whether the record was in the list. */
  delete(node: Node): boolean {
    if (node.delivery === undefined) return false;
    node.delivery = undefined;
    this.#records.delete(node);
    return true;
  }

  records(): Node[] {
    return this.#records.toArray();
  }

  deliveries(): Delivery[] {
    return this.records().map(({ delivery }) => delivery as Delivery);
  }
}
