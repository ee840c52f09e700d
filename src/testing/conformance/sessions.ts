import { setTimeout } from 'node:timers/promises';
import { textMessage, type Connection, type ReceivedMessage, type TemporaryDestination } from '../../index.js';
import { ignoreError } from '../../support/debug.js';
import {
  assertEqual,
  assertFailsWith,
  assertMatches,
  assertThat,
  codeOf,
  eventually,
  failureOf,
} from './assertions.js';
import {
  SHORT_WAIT,
  ascending,
  bodies,
  nextWith,
  range,
  scenario,
  scenarioNeeding,
  takeWith,
  unique,
  type Scenario,
} from './fixture.js';

const CLIENT = { acknowledge: 'client' } as const;
const NO_WAIT = { timeout: 0 };

const counted = (messages: readonly ReceivedMessage[]) =>
  messages.map(({ body, deliveryCount }) => [body.value, deliveryCount]);

const AUTO_ACKNOWLEDGE: Scenario[] = [
  scenario('a received message is gone, and prefetched ones go back unmarked and in order', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b', 'c', 'd']);
    const consumer = await (await fixture.session()).createConsumer(name, { prefetch: 10 });
    assertEqual(bodies(await takeWith(consumer, 1)), ['a']);
    await consumer.close();
    const rest = await fixture.take(name, 3);
    assertEqual(bodies(rest), ['b', 'c', 'd']);
    const counts = fixture.traits.marksPrefetched ? [1, 2] : [1];
    assertThat(
      rest.every(({ deliveryCount }) => counts.includes(deliveryCount)),
      `each delivery count is ${counts.join(' or ')}`,
    );
  }),

  scenario('a consumer can be iterated until it is closed', async (fixture) => {
    const consumer = await (await fixture.session()).createConsumer(await fixture.queueWith(['a', 'b', 'c']));
    const seen: ReceivedMessage[] = [];
    for await (const message of consumer)
      if (seen.push(message) === 3) void setTimeout(50).then(() => consumer.close());
    assertEqual(bodies(seen), ['a', 'b', 'c']);
    await assertFailsWith(consumer.receive(), 'CLOSED');
  }),

  scenario('a consumer that timed out holds no credit', async (fixture) => {
    const name = unique();
    assertEqual(await (await (await fixture.session()).createConsumer(name)).receive(SHORT_WAIT), undefined);
    await fixture.sendAll(name, ['a', 'b']);
    assertEqual(bodies(await fixture.take(name, 2)), ['a', 'b']);
  }),

  scenario('a receive without a wait finds what came after an empty one', async (fixture) => {
    const name = unique();
    const consumer = await (await fixture.session()).createConsumer(name);
    assertEqual(await consumer.receive(NO_WAIT), undefined);
    await fixture.sendAll(name, ['x']);
    assertMatches(await consumer.receive(NO_WAIT), { body: { value: 'x' } });
  }),

  scenario('receives without a wait empty a queue with no gap', async (fixture) => {
    const consumer = await (await fixture.session()).createConsumer(await fixture.queueWith(range(100)));
    const received: ReceivedMessage[] = [];
    for (let message = await consumer.receive(NO_WAIT); message; message = await consumer.receive(NO_WAIT)) {
      received.push(message);
    }
    assertEqual(bodies(received).map(Number), range(100));
  }),

  scenario('competing consumers get each message once', async (fixture) => {
    const name = unique();
    const seen = [[], []] as number[][];
    for (const list of seen) {
      const consumer = await (await fixture.session()).createConsumer(name, { prefetch: 5 });
      const consume = async () => {
        for await (const { body } of consumer) list.push(Number(body.value));
      };
      consume().catch(ignoreError('running a competing consumer'));
    }
    await fixture.sendAll(name, range(50));
    await eventually(() => assertEqual(ascending(seen.flat()), range(50)));
    assertThat(!fixture.traits.spreadsMessages || seen.every((list) => list.length > 0), 'both consumers get some');
  }),

  scenarioNeeding(
    ['groups'],
    'a native group stays with one consumer, in order, and moves on when that closes',
    async (fixture) => {
      const name = unique();
      const session = await fixture.session();
      const send = (text: string) => fixture.template.convertAndSend(name, text, { groupId: 'g' });
      const owner = await session.createConsumer(name);
      await send('1');
      assertMatches(await nextWith(owner), { groupId: 'g' });
      // Where groups are emulated, only a listener keeps their order. A partition is taken from an idle consumer.
      if (fixture.capabilities.groups === 'emulated' || !fixture.traits.spreadsMessages) return;
      const other = await session.createConsumer(name);
      for (const text of ['2', '3', '4']) await send(text);
      assertEqual(await other.receive(SHORT_WAIT), undefined);
      assertEqual(bodies(await takeWith(owner, 1)), ['2']);
      await owner.close();
      assertEqual(bodies(await takeWith(other, 2)), ['3', '4']);
    },
  ),
];

const CLIENT_ACKNOWLEDGE: Scenario[] = [
  scenario('acknowledge() covers all that the session has received', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b', 'c']);
    const session = await fixture.session(CLIENT);
    await takeWith(await session.createConsumer(name), 2);
    await session.acknowledge();
    await session.close();
    assertMatches(await fixture.next(name), { body: { value: 'c' }, redelivered: false });
  }),

  scenario('acknowledging one message never settles its neighbours, which come back marked', async (fixture) => {
    const name = await fixture.queueWith(range(6));
    const session = await fixture.session(CLIENT);
    const received = await takeWith(await session.createConsumer(name, { prefetch: 10 }), 6);
    // The acknowledgements and the close are all issued in one tick.
    await Promise.all([...[0, 0, 3, 5].map((index) => session.acknowledge(received[index])), session.close()]);
    const redelivered = fixture.traits.marksTried;
    const back = ['1', '2', '4'].map((value) => ({ body: { value }, redelivered, deliveryCount: redelivered ? 2 : 1 }));
    assertMatches(await fixture.take(name, 3), back);
    await fixture.expectEmpty(name);
  }),

  scenario('recover() delivers the unacknowledged again, in order and ahead of the prefetched', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b', 'c', 'd']);
    const session = await fixture.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    const [first] = await takeWith(consumer, 3);
    await session.acknowledge(first);
    await session.recover();
    assertEqual(counted(await takeWith(consumer, 3)), Object.entries({ b: 2, c: 2, d: 1 }));
  }),

  scenario('a message can be acknowledged after its consumer has closed', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b']);
    const session = await fixture.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    await nextWith(consumer);
    await consumer.close();
    await session.acknowledge();
    assertEqual(bodies(await fixture.take(name, 1)), ['b']);
  }),

  scenario('one message held unacknowledged does not stop thousands behind it', async (fixture) => {
    const name = await fixture.queueWith([0]);
    const count = fixture.burst;
    await Promise.all(range(count - 1).map((n) => fixture.template.convertAndSend(name, n + 1, { persistent: false })));
    const session = await fixture.session(CLIENT);
    const consumer = await session.createConsumer(name, { prefetch: 500 });
    for (const n of range(count)) {
      const message = await nextWith(consumer);
      if (n > 0) await session.acknowledge(message);
    }
    await session.close();
    assertEqual(bodies(await fixture.take(name, 1)), ['0']);
    await fixture.expectEmpty(name);
  }),

  scenario('a message from elsewhere cannot be acknowledged', async (fixture) => {
    await assertFailsWith((await fixture.session(CLIENT)).acknowledge(textMessage('x')), 'ILLEGAL_STATE');
  }),
];

const CLOSING: Scenario[] = [
  scenario('a closing connection lets pending sends settle, and then refuses calls', async (fixture) => {
    const connection = await fixture.connect();
    const name = unique();
    const producer = (await connection.createSession()).createProducer(name);
    const sends = range(20).map((n) => producer.send(textMessage(String(n))));
    await connection.close();
    await Promise.all(sends);
    assertEqual(await connection.closed, undefined);
    assertMatches(await failureOf(producer.send(textMessage('late'))), { code: 'CLOSED', outcome: 'failed' });
    await assertFailsWith(connection.createSession(), 'CLOSED');
    const numbers = bodies(await fixture.take(name, 20)).map(Number);
    assertEqual(fixture.traits.ordersConcurrentSends ? numbers : ascending(numbers), range(20));
  }),

  scenario('a client id is held by one connection at a time, where the broker keeps count', async (fixture) => {
    const login = { clientId: unique() };
    const first = await fixture.connect(login);
    const second = fixture.connect(login).then((other) => other.close());
    assertEqual(await codeOf(second), fixture.traits.guardsClientId ? 'IN_USE' : undefined);
    await first.close();
    await fixture.connect(login);
  }),
];

const ENDINGS: Readonly<Record<string, (temporary: TemporaryDestination, connection: Connection) => Promise<void>>> = {
  'it is deleted': (temporary) => temporary.delete(),
  'its connection closes': (_temporary, connection) => connection.close(),
};

const TEMPORARY: Scenario[] = [
  ...(['createTemporaryQueue', 'createTemporaryTopic'] as const).map((create) =>
    scenarioNeeding(
      ['temporaryDestinations'],
      `${create} gives an address that others can reply to`,
      async (fixture) => {
        const session = await fixture.session();
        const name = unique();
        const temporary = await session[create]();
        const consumer = await session.createConsumer(temporary);
        await session.createProducer(name).send(textMessage('ping', { replyTo: temporary }));
        const { replyTo = temporary.name } = await fixture.next(name);
        assertEqual(replyTo, { kind: temporary.kind, name: temporary.name, temporary: true });
        await fixture.sendAll(replyTo, ['pong']);
        assertEqual(bodies(await takeWith(consumer, 1)), ['pong']);
      },
    ),
  ),

  scenarioNeeding(['temporaryDestinations'], 'a temporary queue outlives its session', async (fixture) => {
    const connection = await fixture.connect();
    const first = await connection.createSession();
    const temporary = await first.createTemporaryQueue();
    await first.createProducer(temporary).send(textMessage('kept'));
    await first.close();
    assertEqual(bodies(await takeWith(await (await connection.createSession()).createConsumer(temporary), 1)), [
      'kept',
    ]);
  }),

  ...Object.entries(ENDINGS).map(([ending, end]) =>
    scenarioNeeding(
      ['temporaryDestinations'],
      `sends to a temporary queue go nowhere after ${ending}`,
      async (fixture) => {
        const connection = await fixture.connect();
        const temporary = await (await connection.createSession()).createTemporaryQueue();
        await fixture.sendAll(temporary, ['x']);
        await end(temporary, connection);
        // A sender may cache for 100 ms that the queue exists.
        await setTimeout(150);
        for (const template of [fixture.client().template, fixture.template]) {
          const sending = template.convertAndSend(temporary, 'x');
          if (fixture.traits.reportsGoneTemporary)
            assertMatches(await failureOf(sending), { code: 'NOT_FOUND', outcome: 'failed' });
          else assertEqual(await codeOf(sending), undefined);
        }
      },
    ),
  ),
];

export const sessions = [...AUTO_ACKNOWLEDGE, ...CLIENT_ACKNOWLEDGE, ...CLOSING, ...TEMPORARY];
