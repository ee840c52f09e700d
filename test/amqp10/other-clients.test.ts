// A bare rhea client stands for every other AMQP 1.0 application.
import { once } from 'node:events';
import { bytesMessage, mapMessage, queue, streamMessage, textMessage } from 'jmskit';
import rhea from 'rhea';
import Session from 'rhea/lib/session.js';
import { expect, inject, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { range } from '../support/async.js';
import { PATIENT, bodies, recordingClient, take, unique } from '../support/clients.js';

const url = inject('url');
const { types } = rhea;

function bareClient() {
  const port = Number(new URL(url).port);
  const connection = rhea
    .create_container()
    .connect({ host: '127.0.0.1', port, username: 'anonymous', reconnect: false });
  onTestFinished(async () => {
    connection.close();
    await once(connection, 'connection_close');
  });
  return {
    async send(address, message) {
      const sender = connection.open_sender({ target: { address, capabilities: ['queue'] } });
      await once(sender, 'sendable');
      sender.send(message);
      await once(sender, 'accepted');
    },
    async receive(address) {
      const [{ message }] = await once(
        connection.open_receiver({ source: { address, capabilities: ['queue'] } }),
        'message',
      );
      return message;
    },
  };
}

test.each([
  ['text', textMessage('é'), 5, 'é'],
  ['bytes', bytesMessage(Uint8Array.of(1)), 3, { typecode: 0x75, content: Buffer.of(1) }],
  ['map', mapMessage({ a: 1 }), 2, { a: 1 }],
  ['stream', streamMessage([1, 'a']), 4, { typecode: 0x76, content: [1, 'a'] }],
])('%s is sent in the JMS mapping', async (_kind, message, type, body) => {
  const name = unique();
  const options = {
    type: 't',
    correlationId: 'c',
    groupId: 'g',
    priority: 7,
    timeToLive: 60_000,
    replyTo: 'r',
    properties: { n: 1 },
  };
  const { messageId } = await recordingClient({ url }).template.send(name, message, options);
  expect(await bareClient().receive(name)).toMatchObject({
    body,
    durable: true,
    priority: 7,
    ttl: expect.any(Number),
    absolute_expiry_time: expect.any(Date),
    message_id: messageId,
    correlation_id: 'c',
    subject: 't',
    group_id: 'g',
    reply_to: expect.stringMatching(/^(queue:\/\/)?r$/),
    application_properties: { n: 1 },
    message_annotations: { 'x-opt-jms-msg-type': type, 'x-opt-jms-dest': 0, 'x-opt-jms-reply-to': 0 },
  });
});

test.each([
  ['a string', { body: '{"n":1}' }],
  ['unlabelled data', { body: rhea.message.data_section(Buffer.from('{"n":1}')) }],
  [
    'data in pieces',
    { content_type: 'application/json', body: rhea.message.data_sections([Buffer.from('{"n"'), Buffer.from(':1}')]) },
  ],
  ['a map', { body: { n: 1 } }],
])('a schema reads an object sent as %s', async (_form, message) => {
  const orders = queue(unique(), { schema: z.object({ n: z.number() }) });
  await bareClient().send(orders.name, message);
  expect(await recordingClient({ url }).template.receiveAndConvert(orders, PATIENT)).toEqual({ n: 1 });
});

test('a serialized Java object arrives as bytes', async () => {
  const name = unique();
  const content_type = 'application/x-java-serialized-object';
  await bareClient().send(name, { content_type, body: rhea.message.data_section(Buffer.of(0xac, 0xed, 0, 5, 0x70)) });
  expect(await recordingClient({ url }).template.receive(name, PATIENT)).toMatchObject({
    contentType: content_type,
    body: { kind: 'bytes', value: Uint8Array.of(0xac, 0xed, 0, 5, 0x70) },
  });
});

test('a time to live without an absolute time gives an expiration', async () => {
  const name = unique();
  const sentAt = Date.now();
  await bareClient().send(name, { ttl: 3_600_000, body: 'x' });
  const { expiration } = await recordingClient({ url }).template.receive(name, PATIENT);
  expect(expiration).toBeGreaterThan(sentAt);
});

test('sends go on when the counts of a session wrap', async () => {
  const { begin } = Session.prototype;
  vi.spyOn(Session.prototype, 'begin').mockImplementation(function () {
    const start = 2 ** 32 - 3;
    Object.assign(this.outgoing, { next_transfer_id: start, next_delivery_id: start, next_pending_delivery: start });
    this.local.begin.next_outgoing_id = start;
    begin.call(this);
  });
  const { template } = recordingClient({ url });
  const texts = range(6).map((at) => `${at}`.repeat(at === 4 ? 200_000 : 1));
  const before = unique();
  const after = unique();
  await Promise.all(texts.map((text) => template.convertAndSend(before, text)));
  // A new link makes the broker state its own counts.
  await template.convertAndSend(after, 'x');
  expect(bodies(await take((options) => template.receive(before, options), 6))).toEqual(texts);
});

test('a reply to a uuid message id carries it back as a uuid', async () => {
  const jms = recordingClient({ url });
  const bare = bareClient();
  const name = unique();
  const replies = unique();
  const id = Buffer.from('00112233445566778899aabbccddeeff', 'hex');
  jms.listen(name, () => 'pong');
  await jms.start();
  await bare.send(name, { message_id: id, reply_to: replies, body: 'ping' });
  expect(await bare.receive(replies)).toMatchObject({ correlation_id: id, body: 'pong' });
});

test('what JMS has no form for is dead-lettered as it came', async () => {
  const jms = recordingClient({ url });
  const bare = bareClient();
  const name = unique();
  jms.listen(name, () => Promise.reject(new Error('no')), { retry: { maxAttempts: 1 } });
  await jms.start();
  const body = { order: { lines: [1, 2] } };
  await bare.send(name, { body, application_properties: { count: types.wrap_uint(7), raw: Buffer.of(1, 2) } });
  expect(await bare.receive(`${name}.DLQ`)).toMatchObject({
    body,
    application_properties: { count: 7, raw: Buffer.of(1, 2), jmskitFailureReason: 'no' },
  });
});
