import { setTimeout } from 'node:timers/promises';
import { textMessage, type Connection, type ReceivedMessage, type TemporaryDestination } from '../../index.js';
import { codeOf, eventually, failsWith, failureOf, holds, like, same } from './checks.js';
import {
  BRIEF,
  ascending,
  bodies,
  given,
  nextWith,
  range,
  scenario,
  takeWith,
  unique,
  type Scenario,
} from './subject.js';

const CLIENT = { acknowledge: 'client' } as const;
const NO_WAIT = { timeout: 0 };

const counted = (messages: readonly ReceivedMessage[]) =>
  messages.map(({ body, deliveryCount }) => [body.value, deliveryCount]);

const AUTOMATIC: Scenario[] = [
  scenario('a received message is gone, and prefetched ones go back unmarked and in order', async (subject) => {
    const name = await subject.queueWith(['a', 'b', 'c', 'd']);
    const consumer = await (await subject.session()).createConsumer(name, { prefetch: 10 });
    same(bodies(await takeWith(consumer, 1)), ['a']);
    await consumer.close();
    const rest = await subject.take(name, 3);
    same(bodies(rest), ['b', 'c', 'd']);
    const counts = subject.traits.marksPrefetched ? [1, 2] : [1];
    holds(
      rest.every(({ deliveryCount }) => counts.includes(deliveryCount)),
      `each delivery count is ${counts.join(' or ')}`,
    );
  }),

  scenario('a consumer can be iterated until it is closed', async (subject) => {
    const consumer = await (await subject.session()).createConsumer(await subject.queueWith(['a', 'b', 'c']));
    const seen: ReceivedMessage[] = [];
    for await (const message of consumer)
      if (seen.push(message) === 3) void setTimeout(50).then(() => consumer.close());
    same(bodies(seen), ['a', 'b', 'c']);
    await failsWith(consumer.receive(), 'CLOSED');
  }),

  scenario('a consumer that timed out holds no credit', async (subject) => {
    const name = unique();
    same(await (await (await subject.session()).createConsumer(name)).receive(BRIEF), undefined);
    await subject.sendAll(name, ['a', 'b']);
    same(bodies(await subject.take(name, 2)), ['a', 'b']);
  }),

  scenario('a receive without a wait finds what came after an empty one', async (subject) => {
    const name = unique();
    const consumer = await (await subject.session()).createConsumer(name);
    same(await consumer.receive(NO_WAIT), undefined);
    await subject.sendAll(name, ['x']);
    like(await consumer.receive(NO_WAIT), { body: { value: 'x' } });
  }),

  scenario('receives without a wait empty a queue with no gap', async (subject) => {
    const consumer = await (await subject.session()).createConsumer(await subject.queueWith(range(100)));
    const received: ReceivedMessage[] = [];
    for (let message; (message = await consumer.receive(NO_WAIT));) received.push(message);
    same(bodies(received).map(Number), range(100));
  }),

  scenario('competing consumers get each message once', async (subject) => {
    const name = unique();
    const seen = [[], []] as number[][];
    for (const list of seen) {
      const consumer = await (await subject.session()).createConsumer(name, { prefetch: 5 });
      void codeOf(
        (async () => {
          for await (const { body } of consumer) list.push(Number(body.value));
        })(),
      );
    }
    await subject.sendAll(name, range(50));
    await eventually(() => same(ascending(seen.flat()), range(50)));
    holds(!subject.traits.spreadsMessages || seen.every((list) => list.length > 0), 'both consumers get some');
  }),

  given(
    ['groups'],
    'a native group stays with one consumer, in order, and moves on when that closes',
    async (subject) => {
      const name = unique();
      const session = await subject.session();
      const send = (text: string) => subject.template.convertAndSend(name, text, { groupId: 'g' });
      const owner = await session.createConsumer(name);
      await send('1');
      like(await nextWith(owner), { groupId: 'g' });
      // Where groups are emulated, only a listener keeps their order. A partition leaves a consumer that is idle.
      if (subject.capabilities.groups === 'emulated' || !subject.traits.spreadsMessages) return;
      const other = await session.createConsumer(name);
      for (const text of ['2', '3', '4']) await send(text);
      same(await other.receive(BRIEF), undefined);
      same(bodies(await takeWith(owner, 1)), ['2']);
      await owner.close();
      same(bodies(await takeWith(other, 2)), ['3', '4']);
    },
  ),
];

const BY_THE_CLIENT: Scenario[] = [
  scenario('acknowledge() covers all that the session has received', async (subject) => {
    const name = await subject.queueWith(['a', 'b', 'c']);
    const session = await subject.session(CLIENT);
    await takeWith(await session.createConsumer(name), 2);
    await session.acknowledge();
    await session.close();
    like(await subject.next(name), { body: { value: 'c' }, redelivered: false });
  }),

  scenario('acknowledging one message never settles its neighbours, which come back marked', async (subject) => {
    const name = await subject.queueWith(range(6));
    const session = await subject.session(CLIENT);
    const received = await takeWith(await session.createConsumer(name, { prefetch: 10 }), 6);
    // All in one tick, the close included.
    await Promise.all([...[0, 0, 3, 5].map((index) => session.acknowledge(received[index])), session.close()]);
    const redelivered = subject.traits.marksTried;
    const back = ['1', '2', '4'].map((value) => ({ body: { value }, redelivered, deliveryCount: redelivered ? 2 : 1 }));
    like(await subject.take(name, 3), back);
    await subject.expectEmpty(name);
  }),

  scenario('recover() delivers the unacknowledged again, in order and ahead of the prefetched', async (subject) => {
    const name = await subject.queueWith(['a', 'b', 'c', 'd']);
    const session = await subject.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    const [first] = await takeWith(consumer, 3);
    await session.acknowledge(first);
    await session.recover();
    same(counted(await takeWith(consumer, 3)), Object.entries({ b: 2, c: 2, d: 1 }));
  }),

  scenario('a message can be acknowledged after its consumer has closed', async (subject) => {
    const name = await subject.queueWith(['a', 'b']);
    const session = await subject.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    await nextWith(consumer);
    await consumer.close();
    await session.acknowledge();
    same(bodies(await subject.take(name, 1)), ['b']);
  }),

  scenario('one message held unacknowledged does not stop thousands behind it', async (subject) => {
    const name = await subject.queueWith([0]);
    const count = subject.burst;
    await Promise.all(range(count - 1).map((n) => subject.template.convertAndSend(name, n + 1, { persistent: false })));
    const session = await subject.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 500 });
    for (const n of range(count)) {
      const message = await nextWith(consumer);
      if (n > 0) await session.acknowledge(message);
    }
    await session.close();
    same(bodies(await subject.take(name, 1)), ['0']);
    await subject.expectEmpty(name);
  }),

  scenario('a message from elsewhere cannot be acknowledged', async (subject) => {
    await failsWith((await subject.session(CLIENT)).acknowledge(textMessage('x')), 'ILLEGAL_STATE');
  }),
];

const CLOSING: Scenario[] = [
  scenario('a closing connection lets pending sends settle, and then refuses calls', async (subject) => {
    const connection = await subject.connect();
    const name = unique();
    const producer = (await connection.createSession()).createProducer(name);
    const sends = range(20).map((n) => producer.send(textMessage(String(n))));
    await connection.close();
    await Promise.all(sends);
    same(await connection.closed, undefined);
    like(await failureOf(producer.send(textMessage('late'))), { code: 'CLOSED', outcome: 'failed' });
    await failsWith(connection.createSession(), 'CLOSED');
    const numbers = bodies(await subject.take(name, 20)).map(Number);
    same(subject.traits.ordersConcurrentSends ? numbers : ascending(numbers), range(20));
  }),

  scenario('a client id is held by one connection at a time, where the broker keeps count', async (subject) => {
    const login = { clientId: unique() };
    const first = await subject.connect(login);
    const second = subject.connect(login).then((other) => other.close());
    same(await codeOf(second), subject.traits.guardsClientId ? 'IN_USE' : undefined);
    await first.close();
    await subject.connect(login);
  }),
];

const ENDINGS: Readonly<Record<string, (temporary: TemporaryDestination, connection: Connection) => Promise<void>>> = {
  'it is deleted': (temporary) => temporary.delete(),
  'its connection closes': (_temporary, connection) => connection.close(),
};

const TEMPORARY: Scenario[] = [
  ...(['createTemporaryQueue', 'createTemporaryTopic'] as const).map((create) =>
    given(['temporaryDestinations'], `${create} gives an address that others can reply to`, async (subject) => {
      const session = await subject.session();
      const name = unique();
      const temporary = await session[create]();
      const consumer = await session.createConsumer(temporary);
      await session.createProducer(name).send(textMessage('ping', { replyTo: temporary }));
      const { replyTo = temporary.name } = await subject.next(name);
      same(replyTo, { kind: temporary.kind, name: temporary.name, temporary: true });
      await subject.sendAll(replyTo, ['pong']);
      same(bodies(await takeWith(consumer, 1)), ['pong']);
    }),
  ),

  given(['temporaryDestinations'], 'a temporary queue outlives its session', async (subject) => {
    const connection = await subject.connect();
    const first = await connection.createSession();
    const temporary = await first.createTemporaryQueue();
    await first.createProducer(temporary).send(textMessage('kept'));
    await first.close();
    same(bodies(await takeWith(await (await connection.createSession()).createConsumer(temporary), 1)), ['kept']);
  }),

  ...Object.entries(ENDINGS).map(([ending, end]) =>
    given(['temporaryDestinations'], `sends to a temporary queue go nowhere after ${ending}`, async (subject) => {
      const connection = await subject.connect();
      const temporary = await (await connection.createSession()).createTemporaryQueue();
      await subject.sendAll(temporary, ['x']);
      await end(temporary, connection);
      // A sender may trust for 100 ms that the queue is there.
      await setTimeout(150);
      for (const template of [subject.client().template, subject.template]) {
        const sending = template.convertAndSend(temporary, 'x');
        if (subject.traits.reportsGoneTemporary)
          like(await failureOf(sending), { code: 'NOT_FOUND', outcome: 'failed' });
        else same(await codeOf(sending), undefined);
      }
    }),
  ),
];

export const sessions = [...AUTOMATIC, ...BY_THE_CLIENT, ...CLOSING, ...TEMPORARY];
