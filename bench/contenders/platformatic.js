// The driver's own producer and consumer. It sends one request for each call, so sends are gathered while one is on its way.
import { randomUUID } from 'node:crypto';
import { Admin, Consumer, Producer, stringSerializers } from '@platformatic/kafka';
import { correlating } from './by-hand.js';

const COMMIT_INTERVAL = 50;

export async function open({ port, queue, withHeaders }) {
  const options = { clientId: 'bench', bootstrapBrokers: [`127.0.0.1:${port}`], retries: 100, retryDelay: 20 };
  const replyTo = `${queue}.replies`;
  await new Admin(options).createTopics({ topics: [queue, `${queue}.requests`, replyTo], partitions: 1, replicas: 1 });
  const producer = new Producer({ ...options, idempotent: true, acks: -1, serializers: stringSerializers });

  const waiting = [];
  let isSending = false;
  async function flush() {
    while (waiting.length > 0) {
      let size = 0;
      const beyond = waiting.findIndex(({ message }, index) => {
        size += message.value.length;
        return size > 900_000 && index > 0;
      });
      const batch = waiting.splice(0, beyond < 0 ? Infinity : beyond);
      await producer.send({ messages: batch.map(({ message }) => message) });
      for (const { resolve } of batch) resolve();
      await new Promise(setImmediate);
    }
    isSending = false;
  }
  const own = () =>
    withHeaders ? { jmskitMessageId: `ID:${randomUUID()}`, contentType: 'application/json' } : undefined;
  const send = (topic, payload, headers = own()) =>
    new Promise((resolve) => {
      waiting.push({ message: { topic, value: JSON.stringify(payload), headers }, resolve });
      if (!isSending) setImmediate(flush);
      isSending = true;
    });

  async function consume(topic, handle) {
    const consumer = new Consumer({ ...options, groupId: topic, maxWaitTime: 500, maxBytes: 1_048_576 });
    const stream = await consumer.consume({
      topics: [topic],
      mode: 'committed',
      fallbackMode: 'earliest',
      autocommit: false,
    });
    let latest;
    const commit = () => {
      const committed = latest?.commit();
      latest = undefined;
      return committed;
    };
    const timer = setInterval(commit, COMMIT_INTERVAL);
    const reading = (async () => {
      for await (const message of stream) {
        await handle(JSON.parse(message.value.toString()), message.headers);
        latest = message;
      }
    })();
    return async () => {
      clearInterval(timer);
      await commit();
      await stream.close();
      await reading;
      await consumer.close(true);
    };
  }

  async function requestReply(topic) {
    const idIn = (headers) => String([...headers.values()][0]);
    const { request, answer } = correlating((payload, id) => send(topic, payload, { id }));
    await consume(replyTo, (payload, headers) => answer(idIn(headers), payload));
    await consume(topic, (payload, headers) => void send(replyTo, payload, { id: idIn(headers) }));
    return request;
  }

  return { send, consume, requestReply };
}
