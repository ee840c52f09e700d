import { CachingConnectionFactory, ConnectionFactory, JmsTemplate, textMessage, topic } from 'jmskit';
import { expect, test } from 'vitest';
import { numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, closeLater, recordingClient, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { client, sendAll, target, testWith } from './subject.js';

const pool = (options, login) =>
  closeLater(new CachingConnectionFactory(new ConnectionFactory({ ...target, ...login }), options));

test('a cached consumer takes nothing while it is idle', async () => {
  const jms = client();
  const name = unique();
  const template = new JmsTemplate(pool({ cacheConsumers: true }));
  // A partition stays with an idle consumer for some seconds.
  const numbers = range(traits.spreadsMessages ? 6 : 2);
  await sendAll(jms, name, numbers);
  for (const n of numbers) expect(await (n % 2 ? jms.template : template).receiveAndConvert(name, PATIENT)).toBe(n);
  expect(await template.receive(name, BRIEF)).toBeUndefined();
  await jms.template.convertAndSend(name, 'free');
  expect(await jms.template.receiveAndConvert(name, PATIENT)).toBe('free');
});

test('a returned session gives its unacknowledged messages back, even with consumers cached', async () => {
  const jms = client();
  const name = unique();
  await jms.template.convertAndSend(name, 'x');
  const connection = await pool({ cacheConsumers: true }).createConnection();
  const session = await connection.createSession({ acknowledge: 'client' });
  await (await session.createConsumer(name)).receive(PATIENT);
  await connection.close();
  expect(await jms.template.receive(name, PATIENT)).toMatchObject({
    body: { value: 'x' },
    redelivered: traits.marksTried,
  });
});

testWith('transactions', "a returned session does not commit its last borrower's work", async () => {
  const connection = await pool().createConnection();
  const name = unique();
  const first = await connection.createSession({ transacted: true });
  const producer = first.createProducer(name);
  await producer.send(textMessage('abandoned'));
  await first.close();
  const second = await connection.createSession({ transacted: true });
  await expect(producer.send(textMessage('stale'))).rejects.toMatchObject({ code: 'CLOSED' });
  await second.commit();
  expect(await client().template.receive(name, BRIEF)).toBeUndefined();
});

testWith('durableSubscriptions', 'one connection of a pool owns the client id', async () => {
  const jms = recordingClient({ connectionFactory: pool({ maxConnections: 3 }, { clientId: unique() }) });
  const news = topic(unique());
  const seen = [];
  for (const n of range(4)) jms.listen(news, () => void seen.push(n));
  for (const n of [4, 5]) jms.listen(news, () => void seen.push(n), { subscription: `s${n}` });
  await jms.start();
  await jms.template.convertAndSend(news, 'x');
  await until(() => seen.toSorted(numerically)).toEqual(range(6));
  expect(jms.events.connected).toHaveLength(3);
});
