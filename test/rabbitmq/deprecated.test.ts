// RabbitMQ 4.3 denies the features below by default (rabbit_amqqueue, rabbit_channel, rabbit_queue_location and
// rabbit_mirror_queue_misc). An older broker allows them, so this reads what the client asks for.
import net from 'node:net';
import { topic } from 'jmskit';
import { expect, test } from 'vitest';
import { until } from '../support/async.js';
import { recordingClient, unique } from '../support/clients.js';
import { serve } from '../support/proxy.js';
import { ports } from '../support/target.js';

const METHOD_FRAME = 1;
const QUEUE_DECLARE = 0x32_000a;
const BASIC_QOS = 0x3c_000a;
const PASSIVE = 1;
const DURABLE = 2;
const EXCLUSIVE = 4;

/** The arguments of each method frame that a client has sent, after the protocol's header. */
function* methodsIn(stream) {
  for (let at = 8; at < stream.length; at += stream.readUInt32BE(at + 3) + 8) {
    if (stream[at] !== METHOD_FRAME) continue;
    yield { id: stream.readUInt32BE(at + 7), bytes: stream.subarray(at + 11, at + 7 + stream.readUInt32BE(at + 3)) };
  }
}

test.each(['classic', 'quorum'])('with %s queues, nothing is asked for that RabbitMQ 4 denies', async (queueType) => {
  const streams = [];
  const tap = await serve((client, keep) => {
    const chunks = [];
    streams.push(chunks);
    client.on('data', (chunk) => chunks.push(chunk));
    client.pipe(keep(net.connect({ port: ports.amqp, host: '127.0.0.1', noDelay: true }))).pipe(client);
  }, 'rabbitmq');
  const jms = recordingClient({ url: `${tap.url}?queueType=${queueType}`, clientId: unique() });
  const news = topic(unique());
  const service = unique();
  const heard = [];
  for (const options of [{}, { subscription: 'a' }, { subscription: 'b', shared: true }]) {
    jms.listen(news, (text) => void heard.push(text), options);
  }
  jms.listen(service, (text) => text, { transacted: true });
  await jms.start();
  await jms.template.convertAndSend(news, 'x', { deliveryDelay: 100 });
  expect(await jms.template.convertSendAndReceive(service, 'echo')).toBe('echo');
  await until(() => heard).toEqual(['x', 'x', 'x']);
  await jms.close();

  const methods = streams.flatMap((chunks) => [...methodsIn(Buffer.concat(chunks))]);
  const all = (id) => methods.filter((method) => method.id === id).map(({ bytes }) => bytes);
  const declarations = all(QUEUE_DECLARE).filter((bytes) => !(bytes[3 + bytes[2]] & PASSIVE));
  expect(declarations.length).toBeGreaterThan(6);
  for (const bytes of declarations) {
    expect(bytes[3 + bytes[2]] & (DURABLE | EXCLUSIVE)).not.toBe(0);
    expect(bytes.toString('latin1')).not.toMatch(/x-queue-master-locator|x-ha-policy/);
  }
  expect(new Set(all(BASIC_QOS).map((bytes) => (bytes[6] & 1 ? 'global' : 'per consumer')))).toEqual(
    new Set(['per consumer']),
  );
});
