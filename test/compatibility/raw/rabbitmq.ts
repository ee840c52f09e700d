// The frames of AMQP 0-9-1 that declare, bind and publish, byte for byte. A driver would change the types in their tables.
import { LOGIN } from '../../brokers/catalog.js';
import { openSocket, toBytes, toText } from './sockets.js';

const FRAME = { method: 1, header: 2, body: 3 };
const FRAME_END = 0xce;
const METHODS = {
  'connection.start': [10, 10],
  'connection.start-ok': [10, 11],
  'connection.tune': [10, 30],
  'connection.tune-ok': [10, 31],
  'connection.open': [10, 40],
  'connection.open-ok': [10, 41],
  'connection.close': [10, 50],
  'connection.close-ok': [10, 51],
  'channel.open': [20, 10],
  'channel.open-ok': [20, 11],
  'exchange.declare': [40, 10],
  'exchange.declare-ok': [40, 11],
  'exchange.bind': [40, 30],
  'exchange.bind-ok': [40, 31],
  'queue.declare': [50, 10],
  'queue.declare-ok': [50, 11],
  'queue.bind': [50, 20],
  'queue.bind-ok': [50, 21],
  'basic.publish': [60, 40],
  'basic.ack': [60, 80],
  'confirm.select': [85, 10],
  'confirm.select-ok': [85, 11],
};
const PASSIVE = 1;
const EXCLUSIVE = 4;

const isProtocolHeader = (buffer) => toText(buffer.subarray(0, 4)) === 'AMQP';

export function frameLength(buffer) {
  if (buffer.length < 8) return undefined;
  return isProtocolHeader(buffer) ? 8 : buffer.readUInt32BE(3) + 8;
}

const payloadOf = (frame) => frame.subarray(7, -1);
const methodOf = (payload) =>
  Object.keys(METHODS).find(
    (name) => METHODS[name][0] === payload.readUInt16BE(0) && METHODS[name][1] === payload.readUInt16BE(2),
  );

/** The short strings that a method's arguments begin with, and the byte of flags behind them. */
function argumentsOf(payload, count) {
  const strings = [];
  let offset = 6;
  while (strings.length < count) {
    const end = offset + 1 + payload[offset];
    strings.push(payload.subarray(offset + 1, end).toString());
    offset = end;
  }
  return { strings, flags: payload[offset] };
}

/** A passive declaration only asks, and an exclusive queue ends with its connection. */
function leavesState(method, payload) {
  if (method === 'queue.declare') return (argumentsOf(payload, 1).flags & (PASSIVE | EXCLUSIVE)) === 0;
  if (method === 'exchange.declare') return (argumentsOf(payload, 2).flags & PASSIVE) === 0;
  return method === 'queue.bind' || method === 'exchange.bind';
}

export function createDecoder(emit) {
  /** The last publication of each channel, whose header and body follow in frames of their own. */
  const publishing = new Map();
  return (frame) => {
    if (isProtocolHeader(frame)) return;
    const payload = payloadOf(frame);
    const channel = frame.readUInt16BE(1);
    const method = frame[0] === FRAME.method ? methodOf(payload) : undefined;
    if (frame[0] === FRAME.header) {
      publishing.get(channel).header = toText(payload);
    } else if (frame[0] === FRAME.body) {
      publishing.get(channel).body += toText(payload);
    } else if (method === 'basic.publish') {
      const [, address] = argumentsOf(payload, 2).strings;
      publishing.set(channel, { kind: 'message', address, method, payload: toText(payload), header: '', body: '' });
      emit(publishing.get(channel));
    } else if (leavesState(method, payload)) {
      emit({ kind: 'declaration', method, payload: toText(payload) });
    }
  };
}

function frameOf(type, channel, payload) {
  const head = Buffer.from([type, 0, channel, 0, 0, 0, 0]);
  head.writeUInt32BE(payload.length, 3);
  return Buffer.concat([head, toBytes(payload), Buffer.from([FRAME_END])]);
}

function methodFrame(channel, name, encodedArguments) {
  const [classId, methodId] = METHODS[name];
  return frameOf(FRAME.method, channel, String.fromCharCode(0, classId, 0, methodId) + encodedArguments);
}

const shortString = (text) => String.fromCharCode(text.length) + text;

export async function restore(port, operations, { vhost }) {
  using socket = await openSocket(port, frameLength);
  const request = async (expected, ...frames) => {
    const reply = payloadOf(await socket.request(Buffer.concat(frames)));
    if (methodOf(reply) !== expected) throw new Error(`Expected ${expected}, but the broker sent ${toText(reply)}`);
    return toText(reply.subarray(4));
  };

  await request('connection.start', toBytes('AMQP\0\0\x09\x01'));
  const credentials = `\0\0\0${shortString(`\0${LOGIN.username}\0${LOGIN.password}`)}`;
  const login = `\0\0\0\0${shortString('PLAIN')}${credentials}${shortString('en_US')}`;
  const limits = await request('connection.tune', methodFrame(0, 'connection.start-ok', login));
  await request(
    'connection.open-ok',
    methodFrame(0, 'connection.tune-ok', limits),
    methodFrame(0, 'connection.open', `${shortString(vhost)}\0\0`),
  );
  await request('channel.open-ok', methodFrame(1, 'channel.open', '\0'));
  await request('confirm.select-ok', methodFrame(1, 'confirm.select', '\0'));

  for (const { kind, method, payload, header, body } of operations) {
    const frames = [frameOf(FRAME.method, 1, payload)];
    if (header) frames.push(frameOf(FRAME.header, 1, header));
    if (body) frames.push(frameOf(FRAME.body, 1, body));
    await request(kind === 'message' ? 'basic.ack' : `${method}-ok`, ...frames);
  }
  await request('connection.close-ok', methodFrame(0, 'connection.close', '\0\xc8\0\0\0\0\0'));
}

/** Creates a virtual host through the management API, which gives its creator every permission there. */
export async function createVirtualHost(managementPort, vhost) {
  const authorization = `Basic ${btoa(`${LOGIN.username}:${LOGIN.password}`)}`;
  const url = `http://127.0.0.1:${managementPort}/api/vhosts/${vhost}`;
  const response = await fetch(url, { method: 'PUT', headers: { authorization } });
  if (!response.ok) throw new Error(`Could not create the virtual host ${vhost}: ${await response.text()}`);
}
