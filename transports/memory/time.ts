import { MAX_TIMER_DELAY } from '../../src/transport/toolkit.js';

/** The broker's source of time, which the test kit replaces. */
export interface Time {
  now(): number;
  /** The moment that lies as far ahead of `now()` as `wallTime` does of `Date.now()`. */
  fromWall(wallTime: number): number;
  /** Calls `callback` at about `time`, or sooner. Returns a function that cancels the call. */
  wake(time: number, callback: () => void): () => void;
}

export const WALL_TIME: Time = {
  now: () => Date.now(),
  fromWall: (wallTime) => wallTime,
  wake(time, callback) {
    const timer = setTimeout(callback, Math.min(Math.max(time - Date.now(), 0), MAX_TIMER_DELAY));
    return () => clearTimeout(timer);
  },
};
