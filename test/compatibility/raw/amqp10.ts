// The encoded sections of each message, byte for byte, and the terminus of each durable subscription.
import { once } from 'node:events';
import rhea from 'rhea';
import frames from 'rhea/lib/frames.js';
import terminus from 'rhea/lib/terminus.js';
import { toBytes, toText } from './sockets.js';

const PERFORMATIVES = { 0x10: 'open', 0x12: 'attach', 0x14: 'transfer' };

const isProtocolHeader = (buffer) => toText(buffer.subarray(0, 4)) === 'AMQP';

export function frameLength(buffer) {
  if (buffer.length < 8) return undefined;
  return isProtocolHeader(buffer) ? 8 : buffer.readUInt32BE();
}

const mapValues = (object, convert) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, convert(value)]));

export function createDecoder(emit) {
  const targets = new Map();
  let containerId;
  return (bytes) => {
    // The descriptor of the performative follows the frame header and two bytes of its own constructor.
    const type = isProtocolHeader(bytes) ? undefined : PERFORMATIVES[bytes[10]];
    if (type === undefined) return;
    const { channel, performative, payload } = frames.read_frame(bytes);
    const link = `${channel}/${performative.handle}`;
    if (type === 'open') {
      containerId = performative.container_id;
    } else if (type === 'transfer') {
      const { address, capabilities } = targets.get(link);
      emit({ kind: 'message', address, capabilities, sections: toText(payload) });
    } else if (!performative.role) {
      targets.set(link, terminus.unwrap(performative.target));
    } else if (terminus.unwrap(performative.source)?.durable) {
      const { address, capabilities, durable, expiry_policy, filter } = terminus.unwrap(performative.source);
      emit({
        kind: 'subscription',
        address,
        containerId,
        linkName: performative.name,
        source: { capabilities, durable, expiry_policy },
        filter: mapValues(filter ?? {}, ({ descriptor, value }) => ({ descriptor: descriptor.value, value })),
      });
    }
  };
}

async function send(connection, { address, capabilities, sections }) {
  const sender = connection.open_sender({ target: { address, capabilities } });
  await once(sender, 'sendable');
  sender.on('rejected', () => sender.emit('error', new Error(`The broker rejected a message to ${address}.`)));
  // With a message format, the driver sends the bytes as they are.
  sender.send(toBytes(sections), undefined, 0);
  await once(sender, 'accepted');
}

async function subscribe(connection, { address, linkName, source, filter }) {
  const described = mapValues(filter, ({ descriptor, value }) => rhea.types.wrap_described(value, descriptor));
  const options = { name: linkName, credit_window: 0, source: { ...source, address, filter: described } };
  await once(connection.open_receiver(options), 'receiver_open');
}

export async function restore(port, operations) {
  for (const operation of operations) {
    const container = rhea.create_container({ id: operation.containerId });
    // With a user name and no password, the driver uses SASL ANONYMOUS.
    const connection = container.connect({
      host: '127.0.0.1',
      port,
      username: 'anonymous',
      reconnect: false,
      tcp_no_delay: true,
    });
    await once(connection, 'connection_open');
    await (operation.kind === 'message' ? send : subscribe)(connection, operation);
    connection.close();
    await once(connection, 'connection_close');
  }
}
