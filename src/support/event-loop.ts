import { setImmediate } from 'node:timers/promises';

/** How many milliseconds of work may pass before the event loop gets a turn. */
const SLICE = 4;

let slice: { readonly endsAt: number; readonly turn: Promise<void> } | undefined;

/**
 * Handlers that never wait for I/O follow each other as microtasks, which holds back their acknowledgements, the
 * heartbeats and the rest of the process. Returns a promise to await if that has gone on for too long.
 */
export function yieldIfBusy(): Promise<void> | undefined {
  const now = performance.now();
  slice ??= { endsAt: now + SLICE, turn: setImmediate().then(() => (slice = undefined)) };
  return now > slice.endsAt ? slice.turn : undefined;
}
