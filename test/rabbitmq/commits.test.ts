import { ConnectionFactory, textMessage, topic } from 'jmskit';
import { rabbitmq } from 'jmskit/rabbitmq';
import { expect, test } from 'vitest';
import { failureOf } from '../support/async.js';
import { BRIEF, PATIENT, closeLater, unique } from '../support/clients.js';
import { proxyTo } from '../support/proxy.js';
import { url } from '../support/target.js';
import { bareChannel, client } from './bare.js';

const CAPPED = { 'x-queue-type': 'classic', 'x-max-priority': 9, 'x-max-length': 5 };

/** Relays a message to `output`, and cuts the connection once the broker has published it. Returns what is left of the input. */
async function cutAfterSendsCommit(name, output, options, sendOptions) {
  const proxy = await proxyTo(url);
  const { template } = client();
  const input = unique();
  await template.convertAndSend(input, 'in');
  const transport = rabbitmq({ host: '127.0.0.1', port: proxy.port, ...options });
  const connection = closeLater(await new ConnectionFactory({ transport }).createConnection());
  const session = await connection.createSession({ transacted: true });
  await (await session.createConsumer(input)).receive(PATIENT);
  await session.createProducer(output).send(textMessage('out'), sendOptions);
  proxy.dropsResponses = true;
  const failing = failureOf(session.commit());
  expect(await template.receiveAndConvert(name, PATIENT)).toBe('out');
  proxy.cut();
  expect(await failing).toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
  return (patience) => template.receiveAndConvert(input, patience);
}

test.each([
  ['a quorum queue of ours', { 'x-queue-type': 'quorum' }, { queueType: 'quorum' }],
  ["another application's quorum queue", { 'x-queue-type': 'quorum' }, {}],
  ['a queue of unknown arguments', CAPPED, {}],
  ['a delay', {}, { priorities: false }, { deliveryDelay: 300 }],
])('the input is not acknowledged before %s has the output', async (_what, args, options, sendOptions) => {
  const name = unique();
  await (await bareChannel()).assertQueue(name, { arguments: args });
  const receiveInput = await cutAfterSendsCommit(name, name, options, sendOptions);
  expect(await receiveInput(PATIENT)).toBe('in');
});

test('the input is not acknowledged before the subscribers of a topic have the output', async () => {
  const bare = await bareChannel();
  const name = unique();
  await bare.assertQueue(name, { arguments: { 'x-queue-type': 'quorum' } });
  await bare.bindQueue(name, 'amq.topic', name);
  const receiveInput = await cutAfterSendsCommit(name, topic(name));
  expect(await receiveInput(PATIENT)).toBe('in');
});

test('a commit to a classic queue that the options describe is whole', async () => {
  const name = unique();
  await (await bareChannel()).assertQueue(name, { arguments: CAPPED });
  const receiveInput = await cutAfterSendsCommit(name, name, { queues: { [name]: { arguments: CAPPED } } });
  expect(await receiveInput(BRIEF)).toBeUndefined();
});

test('the input stays when a full queue refuses the sends that go first', async () => {
  const jms = client();
  const input = unique();
  const output = unique();
  await (await bareChannel()).assertQueue(output, { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } });
  await jms.template.convertAndSend(input, 'in');
  const relay = async () => jms.template.convertAndSend(output, await jms.template.receiveAndConvert(input, PATIENT));
  expect(await failureOf(jms.transaction(relay))).toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
  expect(await jms.template.receiveAndConvert(input, PATIENT)).toBe('in');
});
