// A comparison with a missing property is unknown, also on a broker that has no unknown value of its own.
import { textMessage } from 'jmskit';
import { expect } from 'vitest';
import { bodies, unique } from '../support/clients.js';
import { openSession, takeWith, testWith } from './subject.js';

for (const [selector, a] of [
  ["a <> 'x'", 'y'],
  ["NOT (a IN ('x'))", 'y'],
  ["NOT (a LIKE 'x%' OR a = 'z')", 'y'],
  ['NOT (a = 1)', 2],
  ['NOT a', false],
  ['NOT (NOT (a <> TRUE))', false],
]) {
  testWith('queueSelectors', `${selector} does not match a message without the property`, async () => {
    const session = await openSession();
    const name = unique();
    const consumer = await session.createConsumer(name, { selector });
    await session.createProducer(name).send(textMessage('missing'));
    await session.createProducer(name).send(textMessage('set', { properties: { a } }));
    expect(bodies(await takeWith(consumer, 1))).toEqual(['set']);
  });
}
