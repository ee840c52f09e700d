import fc from 'fast-check';
import { defined } from '../../src/transport/toolkit.js';
import { expect, test } from 'vitest';
import { anyMessage } from '../support/any-message.js';
import { PATIENT, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { capabilities, client, openSession, takeWith } from './subject.js';

const REFUSALS = ['UNSUPPORTED_FEATURE', 'INVALID_ARGUMENT'];

test('any message comes back as it was sent, or is refused when it is sent', async () => {
  const { template } = client();
  const name = unique();
  const consumer = await (await openSession()).createConsumer(name, { prefetch: 1 });
  let delivered = 0;
  const check = async ({ expiration, priority, groupId, ...given }) => {
    if (given.body.kind === 'map' && !traits.carriesAnyMapKey)
      fc.pre(!/\0|[^\0-\uffff]/u.test([...given.body.value.keys()].join()));
    const message = defined({
      ...given,
      // A broker knows its own temporary destinations, and would drop what has expired.
      replyTo: given.replyTo?.temporary ? undefined : given.replyTo,
      priority: capabilities.priority === 'refused' ? undefined : priority,
      groupId: capabilities.groups === 'refused' ? undefined : groupId,
    });
    const refusal = await template.send(name, message, PATIENT).then(
      () => undefined,
      (error) => error,
    );
    if (refusal) return void expect(REFUSALS).toContain(refusal.code);
    const [received] = await takeWith(consumer, 1);
    delivered++;
    const { wireTypes, properties, ...rest } = message;
    for (const [field, value] of Object.entries(rest)) expect([field, received[field]]).toEqual([field, value]);
    expect(new Map(Object.entries(received.properties))).toEqual(new Map(Object.entries(properties)));
    expect(received.wireTypes).toEqual(wireTypes);
  };
  await fc.assert(fc.asyncProperty(anyMessage, check), { seed: 9, numRuns: Math.max(traits.burst(200), 60) });
  expect(delivered).toBeGreaterThan(5);
});
