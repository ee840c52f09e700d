import { Deferred } from '../support/deferred.js';
import { Fifo } from '../support/fifo.js';

export interface Task {
  /** It starts only when all earlier work of these groups has finished. */
  readonly groups: readonly string[];
  /** Nothing else may run beside it. */
  readonly isExclusive: boolean;
  /** Once this aborts, it is not started. */
  readonly cancelled: AbortSignal;
  /** Never rejects. */
  run(): Promise<void>;
}

interface QueuedTask {
  readonly work: Task;
  /** In how many of its groups other work is ahead. */
  behind: number;
}

/** Decides when work starts. What waits for its group takes no handler's place. */
export class KeyOrderedExecutor {
  readonly #ready = new Fifo<Task>();
  readonly #exclusive = new Fifo<Task>();
  /** For each group with work that is ready or running, what waits behind that. */
  readonly #groupQueues = new Map<string, Fifo<QueuedTask>>();
  #concurrency: number;
  #running = 0;
  #isRunningAlone = false;
  #isPaused = false;
  #changed: Deferred | undefined;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
  }

  get concurrency(): number {
    return this.#concurrency;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** Whether more work could start at once. */
  get hasRoom(): boolean {
    const isReserved = this.#isRunningAlone || this.#exclusive.size > 0;
    return !this.#isPaused && !isReserved && this.#running + this.#ready.size < this.#concurrency;
  }

  setConcurrency(concurrency: number): void {
    this.#concurrency = concurrency;
    this.schedule();
  }

  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.schedule();
  }

  add(work: Task): void {
    const ticket: QueuedTask = { work, behind: 0 };
    for (const group of work.isExclusive ? [] : work.groups) {
      const line = this.#groupQueues.get(group);
      if (line === undefined) this.#groupQueues.set(group, new Fifo());
      else {
        line.push(ticket);
        ticket.behind++;
      }
    }
    if (ticket.behind === 0) (work.isExclusive ? this.#exclusive : this.#ready).push(work);
    this.schedule();
  }

  async idle(): Promise<void> {
    while (this.#running > 0) await this.changed();
  }

  /** For running work that is about to call a handler again. */
  async whilePaused(cancelled: AbortSignal): Promise<void> {
    while (this.#isPaused && !cancelled.aborted) await this.changed();
  }

  /** Resolves at the next `review()`. */
  changed(): Promise<void> {
    return (this.#changed ??= new Deferred()).promise;
  }

  /** Starts what may start, and wakes those who wait for a change. */
  schedule(): void {
    for (let work; (work = this.#next());) {
      this.#running++;
      this.#isRunningAlone = work.isExclusive;
      void this.#run(work);
    }
    this.#changed?.resolve();
    this.#changed = undefined;
  }

  #next(): Task | undefined {
    this.#dropCancelled(this.#ready);
    this.#dropCancelled(this.#exclusive);
    if (this.#isPaused || this.#isRunningAlone || this.#running >= this.#concurrency) return undefined;
    return this.#ready.shift() ?? (this.#running === 0 ? this.#exclusive.shift() : undefined);
  }

  #dropCancelled(queue: Fifo<Task>): void {
    while (queue.first?.cancelled.aborted) this.#leaveLines(queue.shift());
  }

  async #run(work: Task): Promise<void> {
    await work.run();
    this.#running--;
    this.#isRunningAlone = false;
    this.#leaveLines(work);
    this.schedule();
  }

  #leaveLines(work: Task | undefined): void {
    if (work === undefined || work.isExclusive) return;
    for (const group of work.groups) {
      const next = this.#groupQueues.get(group)?.shift();
      if (next === undefined) this.#groupQueues.delete(group);
      else if (--next.behind === 0) this.#ready.push(next.work);
    }
  }
}
