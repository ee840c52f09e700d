import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { logIgnored } from '../../support/debug.js';
import { isRecord } from '../../support/objects.js';

const EVENTUALLY_TIMEOUT = 20_000;

export function assertEqual(actual: unknown, expected: unknown): void {
  assert.deepEqual(actual, expected);
}

/** The parts of `actual` that `pattern` has too. */
function partsOf(actual: unknown, pattern: unknown): unknown {
  if (Array.isArray(pattern) && Array.isArray(actual))
    return actual.map((item, index) => partsOf(item, pattern[index]));
  if (!isRecord(pattern) || typeof actual !== 'object' || actual === null) return actual;
  return Object.fromEntries(Object.keys(pattern).map((key) => [key, partsOf(Reflect.get(actual, key), pattern[key])]));
}

/** Asserts that `actual` matches the pattern. `actual` may have more fields than the pattern. */
export const assertMatches = (actual: unknown, pattern: unknown): void =>
  assertEqual(partsOf(actual, pattern), pattern);

export function assertThat(condition: boolean, what: string): void {
  assert.ok(condition, `Expected that ${what}.`);
}

export async function failureOf(work: Promise<unknown>): Promise<unknown> {
  return work.then(
    () => assert.fail('Expected the call to fail.'),
    (error: unknown) => error,
  );
}

export const assertFailsWith = async (work: Promise<unknown>, code: string): Promise<void> =>
  assertMatches(await failureOf(work), { code });

/** Resolves with the code of the error with which `work` fails, or with undefined if `work` succeeds. */
export const codeOf = (work: Promise<unknown>): Promise<unknown> =>
  work.then(
    () => undefined,
    (error: unknown) => (error as { code?: unknown }).code ?? error,
  );

/** Repeats the check until it passes. When time is up, a last try reports the failure. */
export async function eventually(check: () => unknown): Promise<void> {
  for (const until = performance.now() + EVENTUALLY_TIMEOUT; performance.now() < until;) {
    try {
      await check();
      return;
    } catch (error) {
      logIgnored('waiting for a check to pass', error);
      await setTimeout(25);
    }
  }
  await check();
}
