import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { isRecord } from '../../support/objects.js';

const PATIENCE = 20_000;

export function same(actual: unknown, expected: unknown): void {
  assert.deepEqual(actual, expected);
}

/** The parts of `actual` that `pattern` has too. */
function partsOf(actual: unknown, pattern: unknown): unknown {
  if (Array.isArray(pattern) && Array.isArray(actual))
    return actual.map((item, index) => partsOf(item, pattern[index]));
  if (!isRecord(pattern) || typeof actual !== 'object' || actual === null) return actual;
  return Object.fromEntries(Object.keys(pattern).map((key) => [key, partsOf(Reflect.get(actual, key), pattern[key])]));
}

/** It may have more fields than the pattern. */
export const like = (actual: unknown, pattern: unknown): void => same(partsOf(actual, pattern), pattern);

export function holds(condition: boolean, what: string): void {
  assert.ok(condition, `Expected that ${what}.`);
}

export async function failureOf(work: Promise<unknown>): Promise<unknown> {
  return work.then(
    () => assert.fail('Expected the call to fail.'),
    (error: unknown) => error,
  );
}

export const failsWith = async (work: Promise<unknown>, code: string): Promise<void> =>
  like(await failureOf(work), { code });

/** Undefined if it succeeds. */
export const codeOf = (work: Promise<unknown>): Promise<unknown> =>
  work.then(
    () => undefined,
    (error: unknown) => (error as { code?: unknown }).code ?? error,
  );

/** Repeats the check until it passes. When time is up, a last try reports the failure. */
export async function eventually(check: () => unknown): Promise<void> {
  for (const until = performance.now() + PATIENCE; performance.now() < until;) {
    try {
      await check();
      return;
    } catch {
      await setTimeout(25);
    }
  }
  await check();
}
