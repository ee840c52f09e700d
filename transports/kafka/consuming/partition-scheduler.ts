/** What the scheduler keeps for each partition. */
export interface Schedulable {
  load: number;
  lastServed: number;
  /** The partition's place in the heap, or -1 while it has nothing to deliver. */
  heapIndex: number;
}

const precedes = (a: Schedulable, b: Schedulable) =>
  a.load === b.load ? a.lastServed < b.lastServed : a.load < b.load;

/**
 * Decides which partition delivers the next record: the one with the fewest records in flight, and among equals the one
 * that has waited longest. It is a binary heap, because it is consulted for every record.
 */
export class PartitionScheduler<Partition extends Schedulable> {
  readonly #heap: Partition[] = [];
  #served = 0;

  get first(): Partition | undefined {
    return this.#heap[0];
  }

  add(partition: Partition): void {
    if (partition.heapIndex >= 0) return;
    partition.heapIndex = this.#heap.length;
    this.#heap.push(partition);
    this.#reposition(partition);
  }

  remove(partition: Partition): void {
    if (partition.heapIndex < 0) return;
    const last = this.#heap.pop() as Partition;
    if (last !== partition) {
      this.#place(last, partition.heapIndex);
      this.#reposition(last);
    }
    partition.heapIndex = -1;
  }

  markServed(partition: Partition, addedLoad: number): void {
    this.#served++;
    partition.lastServed = this.#served;
    this.changeLoad(partition, addedLoad);
  }

  changeLoad(partition: Partition, change: number): void {
    partition.load += change;
    if (partition.heapIndex >= 0) this.#reposition(partition);
  }

  #reposition(partition: Partition): void {
    const heap = this.#heap;
    let index = partition.heapIndex;
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = heap[parentIndex] as Partition;
      if (!precedes(partition, parent)) break;
      this.#place(parent, index);
      index = parentIndex;
    }
    for (let left = 2 * index + 1; left < heap.length; left = 2 * index + 1) {
      const isRightFirst = left + 1 < heap.length && precedes(heap[left + 1] as Partition, heap[left] as Partition);
      const childIndex = isRightFirst ? left + 1 : left;
      const child = heap[childIndex] as Partition;
      if (!precedes(child, partition)) break;
      this.#place(child, index);
      index = childIndex;
    }
    this.#place(partition, index);
  }

  #place(partition: Partition, index: number): void {
    this.#heap[index] = partition;
    partition.heapIndex = index;
  }
}
