import { RemoteError, bytesMessage, queue, textMessage, xmlConverter } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, range } from '../support/async.js';
import { BRIEF, PATIENT, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { client, testWith, capabilities } from './subject.js';

async function responder(handler, options, destination = unique()) {
  const server = client();
  server.listen(destination, handler, options);
  await server.start();
  return { server, name: destination };
}

describe('with a temporary reply queue', () => {
  const testTemporary = (title, body) => testWith('temporaryDestinations', title, body);

  testTemporary('concurrent requests share one reply queue and each get their own reply', async () => {
    const replyQueues = new Set();
    const reverseOrder = async (n, { message }) => {
      replyQueues.add(message.replyTo.name);
      await new Promise((resolve) => setTimeout(resolve, 50 - n));
      return n * 2;
    };
    const { name } = await responder(reverseOrder, { concurrency: 50 });
    const { template } = client();
    expect(await Promise.all(range(50).map((n) => template.convertSendAndReceive(name, n)))).toEqual(
      range(50).map((n) => n * 2),
    );
    expect(await template.destination(name).convertSendAndReceive(7)).toBe(14);
    expect(replyQueues.size).toBe(1);
  });

  testTemporary("a handler can return a whole message, and the caller's correlation id is kept", async () => {
    const { name } = await responder((text) => textMessage(text.toUpperCase(), { type: 'answer' }));
    const reply = await client().template.sendAndReceive(name, textMessage('hi'), { correlationId: 'mine' });
    expect(reply).toMatchObject({ body: { value: 'HI' }, type: 'answer', correlationId: 'mine' });
  });

  testTemporary('a responder that fails can say so, which is no timeout, and keeps the request', async () => {
    const options = { replyOnError: true, retry: { maxAttempts: 2, initialDelay: 1 } };
    const { name } = await responder(() => Promise.reject(new RangeError('too heavy')), options);
    const { template } = client();
    const error = await failureOf(template.convertSendAndReceive(name, 'parcel'));
    if (error.code === 'UNSUPPORTED_FEATURE') throw error;
    expect(error).toBeInstanceOf(RemoteError);
    expect(error).toMatchObject({ code: 'REMOTE_FAILURE', remoteName: 'RangeError', remoteMessage: 'too heavy' });
    expect(await template.receiveAndConvert(`${name}.DLQ`, PATIENT)).toBe('parcel');
  });

  testTemporary('a responder may echo the message id instead of the correlation id', async () => {
    const { template } = client();
    const name = unique();
    const answer = async () => {
      const { replyTo, messageId } = await template.receive(name, PATIENT);
      await template.send(replyTo, bytesMessage(Buffer.from('{"total":"5"}')), { correlationId: messageId });
    };
    const replySchema = z.object({ total: z.coerce.number() });
    const answering = answer().catch(() => undefined);
    expect(await template.convertSendAndReceive(name, 'x', { replySchema })).toEqual({ total: 5 });
    await answering;
  });

  testTemporary("the reply uses the destination's converter, but not its schema", async () => {
    const orders = queue(unique(), {
      converter: xmlConverter({ root: 'doc' }),
      schema: z.object({ item: z.string() }),
    });
    await responder(({ item }) => ({ shipped: item }), {}, orders);
    expect(await client().template.convertSendAndReceive(orders, { item: 'ink' })).toEqual({ shipped: 'ink' });
  });

  testTemporary('a late reply never reaches another request', async () => {
    const slow = gate();
    const { name } = await responder(async (text) => (text === 'slow' ? slow.opened.then(() => text) : text));
    const jms = client();
    await jms.template.convertSendAndReceive(name, 'warm up');
    const error = await failureOf(jms.template.convertSendAndReceive(name, 'slow', { timeout: 2_000 }));
    expect(error).toMatchObject({ code: 'REPLY_TIMEOUT', message: expect.stringContaining(name) });
    const next = jms.template.convertSendAndReceive(name, 'next');
    slow.open();
    expect(await next).toBe('next');
    expect(jms.events.lateReply).toMatchObject([{ message: { body: { value: 'slow' } } }]);
  });

  testTemporary('a requester that has gone raises an event and never reruns the handler', async () => {
    const started = gate();
    const finish = gate();
    const calls = [];
    const { server, name } = await responder(async (text) => {
      calls.push(text);
      started.open();
      await finish.opened;
      return 'too late';
    });
    const requester = client();
    const request = requester.template.convertSendAndReceive(name, 'x');
    await Promise.race([started.opened, request]);
    const [error] = await Promise.all([failureOf(request), requester.close()]);
    expect(error.code).toBe('CLOSED');
    finish.open();
    await server.close();
    const events = traits.reportsGoneTemporary ? [{ phase: 'reply', error: { code: 'NOT_FOUND' } }] : [];
    expect(server.events.listenerError).toMatchObject(events);
    expect(calls).toEqual(['x']);
    expect(server.events.deadLetter).toEqual([]);
    expect(await client().template.receive(name, BRIEF)).toBeUndefined();
  });
});

describe('with a fixed reply queue', () => {
  test("a requester gets its replies, to its own ids and to the caller's", async () => {
    const { template } = client({ replyQueue: unique() });
    const { name } = await responder((n) => n * 2);
    expect(await Promise.all([1, 2].map((n) => template.convertSendAndReceive(name, n)))).toEqual([2, 4]);
    expect(await template.convertSendAndReceive(name, 3, { correlationId: 'mine' })).toBe(6);
  });

  // Without selectors it serves one connection, which RabbitMQ's own suite shows.
  if (capabilities.queueSelectors === 'refused') return;

  test('requesters that share it each get their own replies', async () => {
    const replyQueue = unique();
    const { name } = await responder((n, { message }) => `${message.replyTo.name} ${n}`, { concurrency: 8 });
    const templates = [client({ replyQueue }).template, client({ replyQueue }).template];
    const replies = await Promise.all(range(20).map((n) => templates[n % 2].convertSendAndReceive(name, n)));
    expect(replies).toEqual(range(20).map((n) => `${replyQueue} ${n}`));
  });

  test("a request can name it, with any correlation id, and leaves others' replies", async () => {
    const { template } = client();
    const replyTo = unique();
    const { name } = await responder((text) => text);
    await template.convertAndSend(replyTo, "someone else's", { correlationId: 'x' });
    expect(await template.convertSendAndReceive(name, 'a', { replyTo, correlationId: "' OR '1'='1" })).toBe('a');
    expect(await template.convertSendAndReceive(name, 'b', { replyTo })).toBe('b');
    expect(await template.receiveAndConvert(replyTo, PATIENT)).toBe("someone else's");
  });
});

test('a reply goes to replyTo, else to sendTo, and is correlated', async () => {
  const sendTo = unique();
  const replyTo = unique();
  const { template } = client();
  const { name } = await responder((text) => (text === 'silent' ? undefined : text), { sendTo });
  await template.convertAndSend(name, 'silent');
  await template.convertAndSend(name, 'direct', { replyTo, correlationId: 'c' });
  const { messageId } = await template.convertAndSend(name, 'default');
  expect(await template.receive(replyTo, PATIENT)).toMatchObject({ body: { value: 'direct' }, correlationId: 'c' });
  expect(await template.receive(sendTo, PATIENT)).toMatchObject({
    body: { value: 'default' },
    correlationId: messageId,
  });
});

test('a reply that cannot be sent dead-letters the message, without running the handler again', async () => {
  let calls = 0;
  const countCall = () => {
    calls++;
    return calls;
  };
  const { name } = await responder(countCall, { sendTo: queue(unique(), { schema: z.string() }) });
  const { template } = client();
  await template.convertAndSend(name, 'x');
  expect((await template.receive(`${name}.DLQ`, PATIENT)).properties.jmskitFailureReason).toContain('schema');
  expect(calls).toBe(1);
});
