import { expect } from 'vitest';

/** A promise that a test resolves by hand. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** The error that a promise rejects with. */
export async function failureOf(promise) {
  const [{ status, reason }] = await Promise.allSettled([promise]);
  expect(status).toBe('rejected');
  return reason;
}

/** The error that a function throws. */
export function thrownBy(call) {
  try {
    call();
  } catch (error) {
    return error;
  }
  throw new Error('Expected the call to throw.');
}

export const range = (count) => Array.from({ length: count }, (_, index) => index);

export const numerically = (a, b) => a - b;

export const until = (read) => expect.poll(read);
