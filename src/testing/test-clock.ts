import { onAbort } from '../support/abort.js';
import type { TestClockHooks } from '../transport/port.js';

interface Alarm {
  readonly time: number;
  readonly ring: () => void;
}

/** Time that passes only when a test says so, for the broker and its listeners alike. */
export class TestClock implements TestClockHooks {
  readonly #alarms = new Set<Alarm>();
  #now = 0;
  #busy = 0;
  #changes = 0;

  /** How many handlers and recoveries are under way and not waiting for this clock. */
  get busy(): number {
    return this.#busy;
  }

  /** Rises whenever something happens. */
  get changes(): number {
    return this.#changes;
  }

  /** When the next alarm rings. */
  get next(): number {
    return [...this.#alarms].reduce((soonest, { time }) => Math.min(soonest, time), Infinity);
  }

  now(): number {
    return this.#now;
  }

  fromWall(wallTime: number): number {
    return this.#now + wallTime - Date.now();
  }

  wake(time: number, ring: () => void): () => void {
    const alarm = { time, ring };
    this.#alarms.add(alarm);
    return () => void this.#alarms.delete(alarm);
  }

  moveTo(time: number): void {
    this.#now = Math.max(this.#now, time);
    for (const alarm of [...this.#alarms]) if (alarm.time <= this.#now && this.#alarms.delete(alarm)) alarm.ring();
  }

  noteChange(): void {
    this.#changes++;
  }

  track(work: Promise<unknown>): void {
    const finish = () => this.#count(-1);
    this.#count(1);
    work.then(finish, finish);
  }

  async sleep(delay: number, signal: AbortSignal): Promise<boolean> {
    if (delay === 0) return new Promise((resolve) => setImmediate(() => resolve(!signal.aborted)));
    const stops: (() => void)[] = [];
    this.#count(-1);
    const hasPassed = await new Promise<boolean>((resolve) => {
      stops.push(
        this.wake(this.#now + delay, () => resolve(true)),
        onAbort(signal, () => resolve(false)),
      );
    });
    for (const stop of stops) stop();
    this.#count(1);
    return hasPassed;
  }

  #count(change: number): void {
    this.#busy += change;
    this.#changes++;
  }
}
