// Sockets for recording what a client writes and for writing it again. Nothing in this folder uses jmskit.
import { once } from 'node:events';
import net from 'node:net';

/** Samples hold bytes as Latin-1 text, which loses nothing and leaves names readable. */
export const toText = (bytes) => bytes.toString('latin1');
export const toBytes = (text) => Buffer.from(text, 'latin1');

/** Splits a stream into frames. `frameLength` returns undefined while the buffer is too short to tell. */
export async function* framesOf(chunks, frameLength) {
  let buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    buffer = Buffer.concat([buffer, chunk]);
    for (let length = frameLength(buffer); length <= buffer.length; length = frameLength(buffer)) {
      yield buffer.subarray(0, length);
      buffer = buffer.subarray(length);
    }
  }
}

/** A connection to a broker on loopback, on which each write is answered by one frame. */
export async function openSocket(port, frameLength) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true });
  await once(socket, 'connect');
  const frames = framesOf(socket, frameLength);
  return {
    async request(bytes) {
      socket.write(bytes);
      const { value, done } = await frames.next();
      if (done) throw new Error('The broker closed the connection.');
      return value;
    },
    [Symbol.dispose]: () => socket.destroy(),
  };
}

/**
 * A proxy that passes each frame of a client to the protocol's decoder before the broker gets it. The decoders add to
 * `operations`: `{ kind: 'message' | 'subscription', address, ... }` or `{ kind: 'declaration', ... }`.
 */
export async function startRecordingProxy(brokerPort, { frameLength, createDecoder }) {
  const operations = [];
  const sockets = new Set<net.Socket>();
  const server = net.createServer({ noDelay: true }, (client) => {
    const broker = net.connect({ port: brokerPort, host: '127.0.0.1', noDelay: true });
    sockets.add(client).add(broker);
    client.on('error', () => broker.destroy());
    broker.on('error', () => client.destroy()).pipe(client);
    const decode = createDecoder((operation) => operations.push(operation));
    const forward = async () => {
      for await (const frame of framesOf(client, frameLength)) {
        decode(frame);
        broker.write(frame);
      }
      broker.end();
    };
    // A decoder's error stays unhandled and ends the recording. Only the socket's own errors are expected.
    void forward().catch((error) => {
      if (error.syscall === undefined && error.code !== 'ERR_STREAM_PREMATURE_CLOSE') throw error;
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    operations,
    [Symbol.dispose]() {
      for (const socket of sockets) socket.destroy();
      server.close();
    },
  };
}
