import { setImmediate } from 'node:timers/promises';

/** How many milliseconds of work may pass before the event loop may run again. */
const SLICE = 4;

let slice: { readonly endsAt: number; readonly nextTick: Promise<void> } | undefined;

function endSlice(): void {
  slice = undefined;
}

/**
 * Handlers that never wait for I/O follow each other as microtasks, which holds back their acknowledgements, the
 * heartbeats and the rest of the process. This returns a promise to await if that has gone on for too long.
 */
export function yieldIfBusy(): Promise<void> | undefined {
  const now = performance.now();
  slice ??= { endsAt: now + SLICE, nextTick: setImmediate().then(endSlice) };
  return now > slice.endsAt ? slice.nextTick : undefined;
}
