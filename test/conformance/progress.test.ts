// No message and no handler may hold up a listener in silence.
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { gate, until } from '../support/async.js';
import { BRIEF, PATIENT, bodies, unique } from '../support/clients.js';
import { refusingDeadLetters } from '../support/refusing-dead-letters.js';
import { traits } from '../support/traits.js';
import { capabilities, client, sendAll, takeFrom, target, testWith } from './subject.js';

const TRANSACTIONS = ['transactions', 'transactedReceives'];
const entryOf = async (jms) => (await jms.health()).listeners[0];

/** A listener on the queue `bad, a, b`, whose dead letters are refused. */
async function withRefusedDeadLetter(listenerOptions, sendOptions) {
  const { control, options } = refusingDeadLetters(target);
  const jms = client(options);
  const name = unique();
  const handled = [];
  const handler = (payload) => {
    const texts = [payload].flat();
    if (texts.includes('bad')) throw new TypeError('no stamp');
    handled.push(...texts);
  };
  await sendAll(jms, name, ['bad', 'a', 'b'], sendOptions);
  jms.listen(name, handler, { retry: { maxAttempts: 1 }, ...listenerOptions });
  await jms.start();
  await until(() => handled.toSorted()).toEqual(['a', 'b']);
  await until(() => entryOf(jms)).toMatchObject({ handled: 2, held: 1, inFlight: 0, deadLettered: 0 });
  return { jms, name, control, handled };
}

describe('a message that the dead-letter queue refuses', () => {
  for (const [features, options, sendOptions] of [
    [[], {}],
    [[], { prefetch: 1 }],
    [[], { batch: { size: 2, maxWait: 50 } }],
    ...(traits.groupBlocksQueue ? [] : [['groups', { concurrency: 2 }, { groupId: 'one' }]]),
    [TRANSACTIONS, { transacted: true, prefetch: 1 }],
    [TRANSACTIONS, { transacted: true, concurrency: 2, batch: { size: 2, maxWait: 50 } }],
  ]) {
    testWith(features, `holds up no other, and is dead-lettered later: ${JSON.stringify(options)}`, async () => {
      const { jms, name, control, handled } = await withRefusedDeadLetter(options, sendOptions);
      expect(await jms.health()).toMatchObject({
        status: 'up',
        listeners: [{ reason: expect.stringMatching(new RegExp(`${name}.DLQ.*may not send there`)) }],
      });
      control.refuses = () => false;
      await until(() => entryOf(jms)).toMatchObject({ held: 0, deadLettered: 1 });
      expect(await entryOf(jms)).not.toHaveProperty('reason');
      expect(jms.events).toMatchObject({ deadLetter: [{ attempts: 1 }], disconnected: [] });
      await jms.close();
      const other = client();
      expect(bodies(await takeFrom(other, `${name}.DLQ`, 1))).toEqual(['bad']);
      expect(await other.template.receive(name, BRIEF)).toBeUndefined();
      expect(handled).toHaveLength(2);
    });
  }

  for (const transacted of [false, true]) {
    testWith(
      transacted ? TRANSACTIONS : [],
      `alone stays on its queue after a stop (transacted: ${transacted})`,
      async () => {
        const { jms, name } = await withRefusedDeadLetter({ transacted });
        await jms.close();
        const other = client();
        expect(await other.template.receiveAndConvert(name, PATIENT)).toBe('bad');
        expect(await other.template.receive(name, BRIEF)).toBeUndefined();
      },
    );
  }
});

describe('a handler that awaits', () => {
  const canTransact = TRANSACTIONS.every((feature) => capabilities[feature] !== 'refused');

  test.each([
    ['close()', ({ jms }) => jms.close({ timeout: Infinity }), {}],
    ['stop()', ({ container }) => container.stop({ timeout: Infinity }), { transacted: canTransact }],
  ])('%s goes on, and its message is acknowledged', async (_title, shutDown, options) => {
    const jms = client();
    const name = unique();
    const returned = gate();
    const handler = async (text, { signal }) => {
      await setTimeout(1);
      await shutDown({ jms, container });
      returned.open([text, signal.aborted]);
    };
    const container = jms.listen(name, handler, options);
    await sendAll(jms, name, ['first', 'second']);
    await jms.start();
    expect(await returned.opened).toEqual(['first', false]);
    await jms.close();
    expect(jms.events.listenerError).toEqual([]);
    const other = client();
    expect(await other.template.receiveAndConvert(name, PATIENT)).toBe('second');
    expect(await other.template.receive(name, BRIEF)).toBeUndefined();
  });
});
