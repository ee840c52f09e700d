import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { PoisonMessageDetector } from '../../src/listener/poison-message-detector.js';
import { Mutex } from '../../src/support/mutex.js';
import { Semaphore } from '../../src/support/semaphore.js';
import { WakeupSignal } from '../../src/support/wakeup-signal.js';
import { gate } from '../support/async.js';

const isolator = () => {
  const detector = new PoisonMessageDetector();
  return { run: (work, signal = new AbortController().signal) => detector.isolate(signal, work) };
};

test.each([
  ['a mutex', () => new Mutex()],
  ['the isolation of suspected poison messages', isolator],
])('in %s, a waiter that aborts lets nobody overtake the running work', async (_title, create) => {
  const lock = create();
  const first = gate();
  const cancel = new AbortController();
  const events = [];
  const all = Promise.allSettled([
    lock.run(() => first.opened.then(() => events.push('first'))),
    lock.run(async () => events.push('aborted'), cancel.signal),
    lock.run(() => Promise.reject(new Error('no'))),
    lock.run(async () => events.push('last')),
  ]);
  cancel.abort();
  await setImmediate();
  first.open();
  await all;
  expect(events).toEqual(['first', 'last']);
});

test('a semaphore grants its permits in order, and none while it is paused', () => {
  const semaphore = new Semaphore(2);
  const granted = [];
  for (const n of [1, 2, 3, 4]) semaphore.request(() => granted.push(n));
  semaphore.setPaused(true);
  semaphore.release();
  expect([granted, semaphore.queueLength]).toEqual([[1, 2], 2]);
  semaphore.setPaused(false);
  expect(granted).toEqual([1, 2, 3]);
});

test('a wake-up signal wakes those who waited before the notification, and no later ones', async () => {
  const wakeup = new WakeupSignal();
  const { signal } = wakeup;
  const waiting = wakeup.wait();
  wakeup.notify();
  await waiting;
  expect([signal.aborted, wakeup.signal.aborted]).toEqual([true, false]);
});
