// Test runners replace the global timers, and some also the functions of node:timers. They leave `scheduler` alone, so
// work that only has to let the event loop run goes on under fake timers.
import { scheduler } from 'node:timers/promises';
import { onAbort } from './abort.js';

/** How many milliseconds of work may pass before the event loop may run again. */
const SLICE = 4;

let slice: { readonly endsAt: number; readonly nextTick: Promise<void> } | undefined;

/** Resolves in the next iteration of the event loop, as `setImmediate` would. */
export const nextIteration = (): Promise<void> => scheduler.yield();

/** Calls `callback` as `process.nextTick` does, or in the next iteration if a test runner has replaced that function. */
export function atEndOfTick(callback: () => void): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- The function is only inspected.
  if ('clock' in process.nextTick) void nextIteration().then(callback);
  else process.nextTick(callback);
}

/** Like `sleep()`, but the time passes under fake timers too. */
export async function sleepInRealTime(delay: number, signal?: AbortSignal): Promise<boolean> {
  // Many sleeps share the caller's signal, and Node.js would warn at the eleventh listener on it.
  const cancel = new AbortController();
  const stopListening = onAbort(signal, () => cancel.abort());
  const [{ status }] = await Promise.allSettled([scheduler.wait(delay, { signal: cancel.signal })]);
  stopListening();
  return status === 'fulfilled';
}

function endSlice(): void {
  slice = undefined;
}

/**
 * Handlers that never wait for I/O follow each other as microtasks, which holds back their acknowledgements, the
 * heartbeats and the rest of the process. This returns a promise to await if that has gone on for too long.
 */
export function yieldIfBusy(): Promise<void> | undefined {
  const now = performance.now();
  slice ??= { endsAt: now + SLICE, nextTick: nextIteration().then(endSlice) };
  return now > slice.endsAt ? slice.nextTick : undefined;
}
