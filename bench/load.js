/** The calls that a contender has under way, and the prefetch of its consumer. */
export const IN_FLIGHT = 200;

/** Orders whose JSON has about `size` bytes. */
export function payloadsOf(round, size) {
  const shape = (n, note) => ({ round, n, customer: 'c-1001', lines: [{ item: 'stamp', count: 2 }], note });
  const note = 'x'.repeat(Math.max(0, size - JSON.stringify(shape(10_000, '')).length));
  return (n) => shape(n, note);
}

/** Makes `count` calls, so many at a time, and resolves with the milliseconds that each took. */
export async function drive(count, inFlight, call) {
  const latencies = new Float64Array(count);
  let next = 0;
  const lane = async () => {
    while (next < count) {
      const n = next;
      next++;
      const start = performance.now();
      await call(n);
      latencies[n] = performance.now() - start;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, lane));
  return latencies;
}

/** Each message has to come exactly once. One of an earlier round was never acknowledged. */
export function expectArrivals(round, count) {
  const seen = new Uint8Array(count);
  let left = count;
  let finish;
  let fail;
  const arrived = new Promise((resolve, reject) => {
    finish = resolve;
    fail = reject;
  });
  const handle = async (payload) => {
    if (payload.round !== round || seen[payload.n] > 0) fail(new Error('A message came twice.'));
    seen[payload.n] = 1;
    left--;
    if (left === 0) setImmediate(finish);
  };
  return { arrived, handle };
}
