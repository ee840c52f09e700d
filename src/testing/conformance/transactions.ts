import { randomBytes } from 'node:crypto';
import { bytesMessage, textMessage, topic } from '../../index.js';
import { failsWith, holds, like, same } from './checks.js';
import {
  BRIEF,
  bodies,
  given,
  nextWith,
  range,
  scenario,
  takeWith,
  unique,
  type Scenario,
  type Subject,
} from './subject.js';

const TRANSACTED = { transacted: true };

const sending = (name: string, play: Scenario['play']) => given(['transactions'], name, play);
const receiving = (name: string, play: Scenario['play']) => given(['transactions', 'transactedReceives'], name, play);

/** A transaction that has received 'a' and 'b' from `input` and sent 'out' to `output`. */
async function relay(subject: Subject) {
  const input = await subject.queueWith(['a', 'b']);
  const output = unique();
  const session = await subject.session(TRANSACTED);
  const consumer = await session.createConsumer(input);
  await takeWith(consumer, 2);
  await session.createProducer(output).send(textMessage('out'));
  return { session, consumer, input, output };
}

const bothWith = (fields: object) => ['a', 'b'].map((value) => ({ body: { value }, ...fields }));

export const transactions: Scenario[] = [
  receiving('a commit takes the input and shows the output, and not before', async (subject) => {
    const { session, input, output } = await relay(subject);
    await subject.expectEmpty(output);
    await session.commit();
    await session.close();
    same(bodies(await subject.take(output, 1)), ['out']);
    await subject.expectEmpty(input);
  }),

  receiving('a rollback hides the output and delivers the input again, counted and in order', async (subject) => {
    const { session, consumer, input, output } = await relay(subject);
    for (const deliveryCount of [2, 3]) {
      await session.rollback();
      like(await takeWith(consumer, 2), bothWith({ redelivered: true, deliveryCount }));
    }
    await session.commit();
    await session.close();
    for (const name of [output, input]) await subject.expectEmpty(name);
  }),

  receiving('a receive that does not wait for a rollback gets what that gives back', async (subject) => {
    const name = await subject.queueWith(['a', 'b']);
    const session = await subject.session(TRANSACTED);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    await nextWith(consumer);
    await session.createProducer(unique()).send(textMessage('dropped'));
    const [, again] = await Promise.all([session.rollback(), nextWith(consumer)]);
    await session.commit();
    await session.close();
    same(bodies([again, await subject.next(name)]), ['a', 'b']);
  }),

  receiving('closing the session rolls back', async (subject) => {
    const { session, input, output } = await relay(subject);
    await session.close();
    like(await subject.take(input, 2), bothWith({ redelivered: subject.traits.marksTried }));
    await subject.expectEmpty(output);
  }),

  receiving('a commit covers what a closed consumer received', async (subject) => {
    const { session, consumer, input } = await relay(subject);
    await consumer.close();
    await session.commit();
    await session.close();
    await subject.expectEmpty(input);
  }),

  receiving('a rollback gives back what a closed consumer received', async (subject) => {
    const { session, consumer, input } = await relay(subject);
    await consumer.close();
    await session.rollback();
    same(bodies(await subject.take(input, 2)), ['a', 'b']);
  }),

  receiving('a commit leaves what was only prefetched', async (subject) => {
    const name = await subject.queueWith(['a', 'b', 'c']);
    const session = await subject.session(TRANSACTED);
    await nextWith(await session.createConsumer(name, { prefetch: 10 }));
    await Promise.all([session.commit(), session.close()]);
    same(bodies(await subject.take(name, 2)), ['b', 'c']);
  }),

  sending('calls that are not awaited fall on the right side of each boundary', async (subject) => {
    const session = await subject.session(TRANSACTED);
    const name = unique();
    const send = (text: string) => session.createProducer(name).send(textMessage(text));
    await Promise.all([
      ...[send('a'), send('b'), session.commit()],
      ...[send('dropped'), session.rollback()],
      ...[send('c'), session.commit(), session.commit(), session.rollback()],
    ]);
    same(bodies(await subject.take(name, 3)), ['a', 'b', 'c']);
    await subject.expectEmpty(name);
  }),

  sending('two sessions of one connection are separate transactions', async (subject) => {
    const connection = await subject.connect();
    const name = unique();
    const kept = await connection.createSession(TRANSACTED);
    const dropped = await connection.createSession(TRANSACTED);
    await dropped.createProducer(name).send(textMessage('dropped'));
    await kept.createProducer(name).send(textMessage('kept'));
    await kept.commit();
    await dropped.rollback();
    same(bodies(await subject.take(name, 1)), ['kept']);
    await subject.expectEmpty(name);
  }),

  sending('a message of many frames is part of its transaction', async (subject) => {
    const session = await subject.session(TRANSACTED);
    const name = unique();
    const bytes = randomBytes(1_500_000);
    await session.createProducer(name).send(bytesMessage(randomBytes(1_500_000)));
    await session.rollback();
    await session.createProducer(name).send(bytesMessage(bytes));
    await session.commit();
    const { body } = await subject.next(name);
    holds(body.kind === 'bytes' && bytes.equals(body.value), 'the committed bytes arrive');
  }),

  receiving('a transaction can hold thousands of messages', async (subject) => {
    const session = await subject.session(TRANSACTED);
    const name = unique();
    const count = Math.ceil(subject.burst / 2);
    const producer = session.createProducer(name);
    await Promise.all(range(count).map((n) => producer.send(textMessage(String(n)))));
    await session.commit();
    const consumer = await session.createConsumer(name, { prefetch: 200 });
    same(bodies(await takeWith(consumer, count)).map(Number), range(count));
    await session.commit();
    await session.close();
    await subject.expectEmpty(name);
  }),

  sending('a topic publishes at the commit', async (subject) => {
    const session = await subject.session(TRANSACTED);
    const news = topic(unique());
    const subscriber = await (await subject.session()).createConsumer(news);
    await session.createProducer(news).send(textMessage('x'));
    same(await subscriber.receive(BRIEF), undefined);
    await session.commit();
    same(bodies(await takeWith(subscriber, 1)), ['x']);
  }),

  sending('a transacted session has no acknowledge() and no recover()', async (subject) => {
    const session = await subject.session(TRANSACTED);
    await failsWith(session.acknowledge(), 'ILLEGAL_STATE');
    await failsWith(session.recover(), 'ILLEGAL_STATE');
  }),

  scenario('any other session has no commit() and no rollback()', async (subject) => {
    const session = await subject.session();
    await failsWith(session.commit(), 'ILLEGAL_STATE');
    await failsWith(session.rollback(), 'ILLEGAL_STATE');
  }),
];
