import fc from 'fast-check';
import { ConnectionFactory, bytesMessage, mapMessage, textMessage, topic } from 'jmskit';
import { memory } from 'jmskit/memory';
import { expect, test } from 'vitest';
import { collect, range } from '../support/async.js';
import { bodies, closeLater, recordingClient, unique } from '../support/clients.js';

const NOW = { timeout: 0 };
const connect = async (options) =>
  closeLater(await new ConnectionFactory({ transport: memory(options) }).createConnection());

test('a broker is private to its client unless it has a name', async () => {
  const receivedBySecond = async (url) => {
    await recordingClient({ url }).template.convertAndSend('q', 'x');
    return recordingClient({ url }).template.receiveAndConvert('q', NOW);
  };
  expect([await receivedBySecond('memory://'), await receivedBySecond(`memory://${unique()}`)]).toEqual([
    undefined,
    'x',
  ]);
});

test('messages are copied between sender, subscribers and browsers', async () => {
  const session = await (await connect()).createSession();
  const first = await session.createConsumer(topic('t'));
  const second = await session.createConsumer(topic('t'));
  const sent = bytesMessage(Uint8Array.of(1));
  await session.createProducer(topic('t')).send(sent);
  sent.body.value.fill(2);
  (await first.receive()).body.value.fill(3);
  expect((await second.receive()).body.value).toEqual(Uint8Array.of(1));

  await session.createProducer('q').send(mapMessage({ a: 1 }));
  (await collect(session.createBrowser('q')))[0].body.value.clear();
  expect(bodies(await collect(session.createBrowser('q')))).toEqual([new Map([['a', 1]])]);
});

test('a full queue refuses a send, and a commit as a whole', async () => {
  const connection = await connect({ maxQueueDepth: 1 });
  const plain = await connection.createSession();
  const transacted = await connection.createSession({ transacted: true });
  for (const name of ['in', 'full']) await plain.createProducer(name).send(textMessage(name));
  await expect(plain.createProducer('full').send(textMessage('x'))).rejects.toMatchObject({
    code: 'LIMIT_EXCEEDED',
    outcome: 'failed',
  });

  const consumer = await transacted.createConsumer('in');
  await consumer.receive();
  for (const name of ['out', 'full']) await transacted.createProducer(name).send(textMessage('x'));
  await expect(transacted.commit()).rejects.toMatchObject({ code: 'TRANSACTION_ROLLED_BACK' });
  expect(await collect(plain.createBrowser('out'))).toEqual([]);
  expect(await consumer.receive()).toMatchObject({ body: { value: 'in' }, deliveryCount: 2 });
});

test('only its own connection consumes from a temporary queue', async () => {
  const name = unique();
  const temporary = await (await (await connect({ name })).createSession()).createTemporaryQueue();
  await expect((await (await connect({ name })).createSession()).createConsumer(temporary)).rejects.toMatchObject({
    code: 'NOT_AUTHORIZED',
  });
});

test('a delay that passes while nobody is connected is honoured', async () => {
  const url = `memory://${unique()}`;
  const sender = recordingClient({ url });
  await sender.template.convertAndSend('q', 'x', { deliveryDelay: 30 });
  await sender.close();
  expect(await recordingClient({ url }).template.receiveAndConvert('q')).toBe('x');
});

test('a listener that feeds itself does not starve timers', async () => {
  const jms = recordingClient({ url: 'memory://' });
  let rounds = 0;
  const handler = () => {
    rounds++;
    return rounds < 100_000 ? 'again' : undefined;
  };
  jms.listen('q', handler, { sendTo: 'q' });
  await jms.start();
  await jms.template.convertAndSend('q', 'go');
  await new Promise((resolve) => setTimeout(resolve, 5));
  expect(rounds).toBeLessThan(100_000);
});

test('any mix of sends, selective receives and requeues follows a sorted list', async () => {
  const colour = fc.constantFrom('red', 'green', 'blue');
  const send = fc.record({ priority: fc.integer({ min: 0, max: 3 }), colour });
  const receive = fc.record({ wanted: fc.option(colour, { nil: undefined }), keeps: fc.boolean() });
  const check = async (steps) => {
    await using connection = await new ConnectionFactory({ transport: memory() }).createConnection();
    let model = [];
    for (const [id, step] of steps.entries()) {
      await using session = await connection.createSession({ acknowledge: 'client' });
      if ('priority' in step) {
        await session
          .createProducer('q')
          .send(textMessage(String(id)), { priority: step.priority, properties: { colour: step.colour } });
        model = [...model, { ...step, id: String(id), count: 0 }].sort((a, b) => b.priority - a.priority);
        continue;
      }
      const consumer = await session.createConsumer('q', {
        selector: step.wanted && `colour = '${step.wanted}'`,
        prefetch: id % 3,
      });
      const message = await consumer.receive(NOW);
      const expected = model.find((entry) => entry.colour === (step.wanted ?? entry.colour));
      if (expected) expected.count++;
      expect(message && [message.body.value, message.deliveryCount]).toEqual(expected && [expected.id, expected.count]);
      if (!step.keeps) continue;
      await session.acknowledge();
      model = model.filter((entry) => entry !== expected);
    }
    expect(bodies(await collect((await connection.createSession()).createBrowser('q')))).toEqual(
      model.map(({ id }) => id),
    );
  };
  await fc.assert(fc.asyncProperty(fc.array(fc.oneof(send, receive), { maxLength: 60, size: 'max' }), check), {
    seed: 11,
    numRuns: 100,
  });
});

test('selective consumers drain a deep queue past what they do not want', async () => {
  const session = await (await connect()).createSession();
  const producer = session.createProducer('q');
  const odd = await session.createConsumer('q', { selector: 'odd', prefetch: 100 });
  for (const round of range(4)) {
    await Promise.all(
      range(1_000).map((n) => producer.send(textMessage(`${round}.${n}`), { properties: { odd: n % 100 !== 0 } })),
    );
    for (const n of range(1_000).filter((index) => index % 100 !== 0))
      expect((await odd.receive()).body.value).toBe(`${round}.${n}`);
  }
  expect(await collect(session.createBrowser('q'))).toHaveLength(40);
});
