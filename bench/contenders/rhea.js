import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import rhea from 'rhea';
import { correlating, gatherWrites } from './by-hand.js';

/** What jmskit sends beside the body. */
const jmsHeaders = (to) => ({
  to,
  message_id: `ID:${randomUUID()}`,
  creation_time: new Date(),
  priority: 4,
  message_annotations: { 'x-opt-jms-msg-type': rhea.types.wrap_byte(5), 'x-opt-jms-dest': rhea.types.wrap_byte(0) },
  application_properties: { _AMQ_DUPL_ID: randomUUID() },
});

export async function open({ port, inFlight, tuned, withHeaders }) {
  const connection = rhea.create_container().connect({ host: '127.0.0.1', port, tcp_no_delay: true, reconnect: false });
  await once(connection, 'connection_open');
  if (tuned) gatherWrites(connection.socket);
  const senders = new Map();
  const unsettled = new Map();

  async function openSender(address) {
    const sender = connection.open_sender({ target: { address, capabilities: ['queue'] } });
    sender.setMaxListeners(0).on('accepted', ({ delivery }) => {
      unsettled.get(delivery)();
      unsettled.delete(delivery);
    });
    await once(sender, 'sendable');
    return sender;
  }

  async function send(queue, payload, headers = withHeaders && jmsHeaders(queue)) {
    if (!senders.has(queue)) senders.set(queue, openSender(queue));
    const sender = await senders.get(queue);
    while (!sender.sendable()) await once(sender, 'sendable');
    const message = { durable: true, content_type: 'application/json', body: JSON.stringify(payload), ...headers };
    return new Promise((resolve) => unsettled.set(sender.send(message), resolve));
  }

  async function receive(source, handle) {
    const receiver = connection.open_receiver({ source, autoaccept: false, credit_window: 0 });
    receiver.on('message', async ({ message, delivery }) => {
      await handle(JSON.parse(message.body), message);
      delivery.accept();
      receiver.add_credit(1);
    });
    await once(receiver, 'receiver_open');
    receiver.add_credit(inFlight);
    return receiver;
  }

  async function consume(address, handle) {
    const receiver = await receive({ address, capabilities: ['queue'] }, handle);
    return () => {
      receiver.close();
      return once(receiver, 'receiver_close');
    };
  }

  async function requestReply(queue) {
    const { request, answer } = correlating((payload, correlation_id) =>
      send(queue, payload, { reply_to, correlation_id }),
    );
    const replies = await receive({ dynamic: true }, (payload, message) => answer(message.correlation_id, payload));
    const reply_to = replies.source.address;
    await consume(queue, (payload, { reply_to, correlation_id }) => send(reply_to, payload, { correlation_id }));
    return request;
  }

  return { send, consume, requestReply };
}
