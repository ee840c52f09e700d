import { Deferred, nextIteration, noop } from '../../src/transport/toolkit.js';
import { Heap } from './heap.js';
import type { Time } from './time.js';

interface Timer {
  readonly time: number;
  readonly order: number;
  readonly callback: () => void;
}

/**
 * Schedules the broker's work. The work runs in later ticks of the event loop, so the broker behaves like a remote one.
 */
export class Clock {
  readonly time: Time;
  readonly #timers = new Heap<Timer>((a, b) => (a.time === b.time ? a.order < b.order : a.time < b.time));
  #order = 0;
  #disarm: () => void = noop;
  #isRunning = false;
  #tick: { readonly tasks: Set<() => void>; readonly done: Deferred } | undefined;

  constructor(time: Time) {
    this.time = time;
  }

  /** Runs `task` once in the next tick, however often it is requested. */
  runNextTick(task: () => void): void {
    this.#pendingTick().tasks.add(task);
  }

  /** Resolves after the tasks of the next tick have run. */
  tick(): Promise<void> {
    return this.#pendingTick().done.promise;
  }

  schedule(time: number, callback: () => void): void {
    const timer = { time, order: this.#order, callback };
    this.#order++;
    this.#timers.push(timer);
    if (this.#timers.peek() === timer) this.#arm();
  }

  /** A broker without connections holds no timer, so that the process can exit. */
  setRunning(isRunning: boolean): void {
    this.#isRunning = isRunning;
    this.#runDueTimers();
  }

  #pendingTick(): { readonly tasks: Set<() => void>; readonly done: Deferred } {
    if (this.#tick !== undefined) return this.#tick;
    const tick = { tasks: new Set<() => void>(), done: new Deferred() };
    void nextIteration().then(() => {
      this.#tick = undefined;
      for (const task of tick.tasks) task();
      tick.done.resolve();
    });
    this.#tick = tick;
    return tick;
  }

  #runDueTimers(): void {
    while ((this.#timers.peek()?.time ?? Infinity) <= this.time.now()) this.#timers.pop()?.callback();
    this.#arm();
  }

  #arm(): void {
    this.#disarm();
    const next = this.#timers.peek();
    this.#disarm = next && this.#isRunning ? this.time.wake(next.time, () => this.#runDueTimers()) : noop;
  }
}
