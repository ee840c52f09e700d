import { Fifo } from '../support/fifo.js';
import { WakeupSignal } from '../support/wakeup-signal.js';

export interface Task {
  /** The task starts only when all earlier tasks of these groups have finished. */
  readonly groups: readonly string[];
  /** No other task may run beside an exclusive one. */
  readonly isExclusive: boolean;
  /** The task is not started once this has aborted. */
  readonly cancelled: AbortSignal;
  /** When the task started, in milliseconds since the epoch. The executor sets this. */
  startedAt: number;
  /** The task's index among the running ones. The executor sets this. */
  slot: number;
  run(): Promise<void>;
  /** Called if `run()` rejects. It must not throw. */
  onFailure(error: unknown): void;
}

interface QueuedTask<T> {
  readonly task: T;
  /** In how many of the task's groups another task is ahead of it. */
  blockedBy: number;
}

/** Runs tasks within a concurrency limit, and those of one group in order. A waiting task takes no handler's place. */
export class KeyOrderedExecutor<T extends Task> {
  /** Notified whenever a task may have started or ended, or a setting has changed. */
  readonly changed = new WakeupSignal();
  readonly #ready = new Fifo<T>();
  readonly #exclusive = new Fifo<T>();
  /** For each group with a ready or running task, the tasks that wait behind that one. */
  readonly #groupQueues = new Map<string, Fifo<QueuedTask<T>>>();
  /** An array is far cheaper than a set here, because every message enters and leaves it. */
  readonly #running: T[] = [];
  #concurrency: number;
  #isRunningAlone = false;
  #isPaused = false;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
  }

  get concurrency(): number {
    return this.#concurrency;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  get running(): readonly T[] {
    return this.#running;
  }

  /** Whether another task could start at once. */
  get hasRoom(): boolean {
    const isReserved = this.#isRunningAlone || this.#exclusive.size > 0;
    return !this.#isPaused && !isReserved && this.#running.length + this.#ready.size < this.#concurrency;
  }

  /** Whether another task cannot start before this running one has ended, however many handlers are free. */
  isBlockingOthers(task: T): boolean {
    return this.#exclusive.size > 0 || task.groups.some((group) => (this.#groupQueues.get(group)?.size ?? 0) > 0);
  }

  setConcurrency(concurrency: number): void {
    this.#concurrency = concurrency;
    this.scheduleSoon();
  }

  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.scheduleSoon();
  }

  submit(task: T): void {
    if (task.isExclusive) this.#exclusive.push(task);
    else if (task.groups.length === 0 || this.#joinGroups(task)) this.#ready.push(task);
    this.schedule();
  }

  async idle(): Promise<void> {
    while (this.#running.length > 0) await this.changed.wait();
  }

  /** A running task calls this before it invokes a handler again. */
  async whilePaused(cancelled: AbortSignal): Promise<void> {
    while (this.#isPaused && !cancelled.aborted) await this.changed.wait();
  }

  /** Starts the tasks that may start, and notifies `changed`. */
  schedule(): void {
    for (let task = this.#next(); task !== undefined; task = this.#next()) this.#start(task);
    this.changed.notify();
  }

  /** Schedules in a microtask, so that no handler starts within a call of the application or of a transport. */
  scheduleSoon(): void {
    void Promise.resolve().then(() => this.schedule());
  }

  /** Returns whether the task is the first in all of its groups. */
  #joinGroups(task: T): boolean {
    const queued: QueuedTask<T> = { task, blockedBy: 0 };
    for (const group of task.groups) {
      const queue = this.#groupQueues.get(group);
      if (queue === undefined) this.#groupQueues.set(group, new Fifo());
      else {
        queue.push(queued);
        queued.blockedBy++;
      }
    }
    return queued.blockedBy === 0;
  }

  #leaveGroups(task: T | undefined): void {
    if (task === undefined || task.isExclusive) return;
    for (const group of task.groups) {
      const next = this.#groupQueues.get(group)?.shift();
      if (next === undefined) this.#groupQueues.delete(group);
      else {
        next.blockedBy--;
        if (next.blockedBy === 0) this.#ready.push(next.task);
      }
    }
  }

  #next(): T | undefined {
    this.#dropCancelled(this.#ready);
    this.#dropCancelled(this.#exclusive);
    if (this.#isPaused || this.#isRunningAlone || this.#running.length >= this.#concurrency) return undefined;
    return this.#ready.shift() ?? (this.#running.length === 0 ? this.#exclusive.shift() : undefined);
  }

  #dropCancelled(queue: Fifo<T>): void {
    while (queue.first?.cancelled.aborted) this.#leaveGroups(queue.shift());
  }

  #start(task: T): void {
    task.slot = this.#running.length;
    task.startedAt = Date.now();
    this.#running.push(task);
    this.#isRunningAlone = task.isExclusive;
    task.run().then(
      () => this.#finish(task),
      (error: unknown) => {
        task.onFailure(error);
        this.#finish(task);
      },
    );
  }

  #finish(task: T): void {
    const last = this.#running.pop();
    if (last !== undefined && last !== task) {
      last.slot = task.slot;
      this.#running[task.slot] = last;
    }
    this.#isRunningAlone = false;
    this.#leaveGroups(task);
    this.schedule();
  }
}
