import { randomBytes } from 'node:crypto';
import { bytesMessage, textMessage, topic } from '../../index.js';
import { assertEqual, assertFailsWith, assertMatches, assertThat } from './assertions.js';
import {
  SHORT_WAIT,
  bodies,
  nextWith,
  range,
  scenario,
  scenarioNeeding,
  takeWith,
  unique,
  type Fixture,
  type Scenario,
} from './fixture.js';

const TRANSACTED = { transacted: true };

const sending = (name: string, run: Scenario['run']) => scenarioNeeding(['transactions'], name, run);
const receiving = (name: string, run: Scenario['run']) =>
  scenarioNeeding(['transactions', 'transactedReceives'], name, run);

/** A transaction that has received 'a' and 'b' from `input` and sent 'out' to `output`. */
async function relay(fixture: Fixture) {
  const input = await fixture.queueWith(['a', 'b']);
  const output = unique();
  const session = await fixture.session(TRANSACTED);
  const consumer = await session.createConsumer(input);
  await takeWith(consumer, 2);
  await session.createProducer(output).send(textMessage('out'));
  return { session, consumer, input, output };
}

const bothWith = (fields: object) => ['a', 'b'].map((value) => ({ body: { value }, ...fields }));

export const transactions: Scenario[] = [
  receiving('a commit takes the input and shows the output, and not before', async (fixture) => {
    const { session, input, output } = await relay(fixture);
    await fixture.expectEmpty(output);
    await session.commit();
    await session.close();
    assertEqual(bodies(await fixture.take(output, 1)), ['out']);
    await fixture.expectEmpty(input);
  }),

  receiving('a rollback hides the output and delivers the input again, counted and in order', async (fixture) => {
    const { session, consumer, input, output } = await relay(fixture);
    for (const deliveryCount of [2, 3]) {
      await session.rollback();
      assertMatches(await takeWith(consumer, 2), bothWith({ redelivered: true, deliveryCount }));
    }
    await session.commit();
    await session.close();
    for (const name of [output, input]) await fixture.expectEmpty(name);
  }),

  receiving('a receive that does not wait for a rollback gets what that gives back', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b']);
    const session = await fixture.session(TRANSACTED);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    await nextWith(consumer);
    await session.createProducer(unique()).send(textMessage('dropped'));
    const [, again] = await Promise.all([session.rollback(), nextWith(consumer)]);
    await session.commit();
    await session.close();
    assertEqual(bodies([again, await fixture.next(name)]), ['a', 'b']);
  }),

  receiving('closing the session rolls back', async (fixture) => {
    const { session, input, output } = await relay(fixture);
    await session.close();
    assertMatches(await fixture.take(input, 2), bothWith({ redelivered: fixture.traits.marksTried }));
    await fixture.expectEmpty(output);
  }),

  receiving('a commit covers what a closed consumer received', async (fixture) => {
    const { session, consumer, input } = await relay(fixture);
    await consumer.close();
    await session.commit();
    await session.close();
    await fixture.expectEmpty(input);
  }),

  receiving('a rollback gives back what a closed consumer received', async (fixture) => {
    const { session, consumer, input } = await relay(fixture);
    await consumer.close();
    await session.rollback();
    assertEqual(bodies(await fixture.take(input, 2)), ['a', 'b']);
  }),

  receiving('a commit leaves what was only prefetched', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b', 'c']);
    const session = await fixture.session(TRANSACTED);
    await nextWith(await session.createConsumer(name, { prefetch: 10 }));
    await Promise.all([session.commit(), session.close()]);
    assertEqual(bodies(await fixture.take(name, 2)), ['b', 'c']);
  }),

  sending('calls that are not awaited fall on the right side of each boundary', async (fixture) => {
    const session = await fixture.session(TRANSACTED);
    const name = unique();
    const send = (text: string) => session.createProducer(name).send(textMessage(text));
    await Promise.all([
      ...[send('a'), send('b'), session.commit()],
      ...[send('dropped'), session.rollback()],
      ...[send('c'), session.commit(), session.commit(), session.rollback()],
    ]);
    assertEqual(bodies(await fixture.take(name, 3)), ['a', 'b', 'c']);
    await fixture.expectEmpty(name);
  }),

  sending('two sessions of one connection are separate transactions', async (fixture) => {
    const connection = await fixture.connect();
    const name = unique();
    const kept = await connection.createSession(TRANSACTED);
    const dropped = await connection.createSession(TRANSACTED);
    await dropped.createProducer(name).send(textMessage('dropped'));
    await kept.createProducer(name).send(textMessage('kept'));
    await kept.commit();
    await dropped.rollback();
    assertEqual(bodies(await fixture.take(name, 1)), ['kept']);
    await fixture.expectEmpty(name);
  }),

  sending('a message of many frames is part of its transaction', async (fixture) => {
    const session = await fixture.session(TRANSACTED);
    const name = unique();
    const bytes = randomBytes(1_500_000);
    await session.createProducer(name).send(bytesMessage(randomBytes(1_500_000)));
    await session.rollback();
    await session.createProducer(name).send(bytesMessage(bytes));
    await session.commit();
    const { body } = await fixture.next(name);
    assertThat(body.kind === 'bytes' && bytes.equals(body.value), 'the committed bytes arrive');
  }),

  receiving('a transaction can hold thousands of messages', async (fixture) => {
    const session = await fixture.session(TRANSACTED);
    const name = unique();
    const count = Math.ceil(fixture.burst / 2);
    const producer = session.createProducer(name);
    await Promise.all(range(count).map((n) => producer.send(textMessage(String(n)))));
    await session.commit();
    const consumer = await session.createConsumer(name, { prefetch: 200 });
    assertEqual(bodies(await takeWith(consumer, count)).map(Number), range(count));
    await session.commit();
    await session.close();
    await fixture.expectEmpty(name);
  }),

  sending('a topic publishes at the commit', async (fixture) => {
    const session = await fixture.session(TRANSACTED);
    const news = topic(unique());
    const subscriber = await (await fixture.session()).createConsumer(news);
    await session.createProducer(news).send(textMessage('x'));
    assertEqual(await subscriber.receive(SHORT_WAIT), undefined);
    await session.commit();
    assertEqual(bodies(await takeWith(subscriber, 1)), ['x']);
  }),

  sending('a transacted session has no acknowledge() and no recover()', async (fixture) => {
    const session = await fixture.session(TRANSACTED);
    await assertFailsWith(session.acknowledge(), 'ILLEGAL_STATE');
    await assertFailsWith(session.recover(), 'ILLEGAL_STATE');
  }),

  scenario('any other session has no commit() and no rollback()', async (fixture) => {
    const session = await fixture.session();
    await assertFailsWith(session.commit(), 'ILLEGAL_STATE');
    await assertFailsWith(session.rollback(), 'ILLEGAL_STATE');
  }),
];
