// SEND frames, and the SUBSCRIBE frames of durable subscriptions, byte for byte.
import { openSocket, toBytes, toText } from './sockets.js';

const DURABLE = /^(?:durable-subscription-name|durable-subscriber-name|activemq\.subscriptionName):/m;

const headOf = (text) => text.slice(0, text.indexOf('\n\n') + 1);
const headerOf = (text, name) => new RegExp(`^${name}:(.*)$`, 'm').exec(headOf(text))?.[1];

/** The line ends before a frame, which are heartbeats, count as part of it. */
export function frameLength(buffer) {
  const text = toText(buffer).replace(/^\n+/, '');
  if (!text.includes('\n\n')) return undefined;
  const bodyEnd = headOf(text).length + 1 + Number(headerOf(text, 'content-length') ?? 0);
  const terminator = text.indexOf('\0', bodyEnd);
  return terminator < 0 ? undefined : buffer.length - text.length + terminator + 1;
}

export function createDecoder(emit) {
  let clientId;
  return (bytes) => {
    const frame = toText(bytes).replace(/^\n+/, '');
    const address = headerOf(frame, 'destination');
    if (/^(?:CONNECT|STOMP)\n/.test(frame)) clientId = headerOf(frame, 'client-id');
    if (frame.startsWith('SEND\n')) emit({ kind: 'message', address, frame });
    if (frame.startsWith('SUBSCRIBE\n') && DURABLE.test(frame))
      emit({ kind: 'subscription', address, clientId, frame });
  };
}

/** Every recorded frame asks for a receipt. */
export async function restore(port, operations) {
  for (const { clientId, frame } of operations) {
    using socket = await openSocket(port, frameLength);
    const request = async (text, command) => {
      const reply = toText(await socket.request(toBytes(text))).trimStart();
      if (!reply.startsWith(command)) throw new Error(`Expected ${command}, but the broker sent ${reply}`);
    };
    const identity = clientId === undefined ? '' : `client-id:${clientId}\n`;
    await request(`CONNECT\naccept-version:1.1,1.2\nhost:127.0.0.1\n${identity}\n\0`, 'CONNECTED');
    await request(frame, 'RECEIPT');
    await request('DISCONNECT\nreceipt:end\n\n\0', 'RECEIPT');
  }
}
