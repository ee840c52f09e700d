import { onAbort } from '../support/abort.js';
import { nextIteration } from '../support/event-loop.js';
import type { TestClockHooks } from '../transport/port.js';

interface Timer {
  readonly time: number;
  readonly callback: () => void;
}

/** A clock for the broker and its listeners that advances only when a test says so. */
export class TestClock implements TestClockHooks {
  readonly #timers = new Set<Timer>();
  #now = 0;
  #busy = 0;
  #changes = 0;

  /** How many handlers and recoveries are under way and not waiting for this clock. */
  get busy(): number {
    return this.#busy;
  }

  /** A counter that rises whenever a message is published, or work starts or ends. */
  get changes(): number {
    return this.#changes;
  }

  /** The time at which the next timer is due. */
  get next(): number {
    return [...this.#timers].reduce((soonest, { time }) => Math.min(soonest, time), Infinity);
  }

  now(): number {
    return this.#now;
  }

  fromWall(wallTime: number): number {
    return this.#now + wallTime - Date.now();
  }

  wake(time: number, callback: () => void): () => void {
    const timer = { time, callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  moveTo(time: number): void {
    this.#now = Math.max(this.#now, time);
    for (const timer of [...this.#timers]) if (timer.time <= this.#now && this.#timers.delete(timer)) timer.callback();
  }

  noteChange(): void {
    this.#changes++;
  }

  track(work: Promise<unknown>): void {
    const finish = () => this.#addBusy(-1);
    this.#addBusy(1);
    work.then(finish, finish);
  }

  async sleep(delay: number, signal: AbortSignal): Promise<boolean> {
    if (delay === 0) return nextIteration().then(() => !signal.aborted);
    const stops: (() => void)[] = [];
    this.#addBusy(-1);
    const hasPassed = await new Promise<boolean>((resolve) => {
      stops.push(
        this.wake(this.#now + delay, () => resolve(true)),
        onAbort(signal, () => resolve(false)),
      );
    });
    for (const stop of stops) stop();
    this.#addBusy(1);
    return hasPassed;
  }

  #addBusy(change: number): void {
    this.#busy += change;
    this.#changes++;
  }
}
