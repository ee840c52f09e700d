import { SendError, type JmsError } from '../../src/transport/toolkit.js';
import { BrokerInternalError } from './errors.js';
import type { Body, Headers } from './frames.js';
import type { StompSocket } from './stomp-socket.js';

/** Writes a SEND frame and waits for its receipt. A failure says whether the broker may have stored the message. */
export async function sendFrame(socket: StompSocket, headers: Headers, body: Body): Promise<void> {
  if (socket.reason) throw new SendError('failed', socket.reason);
  await socket.request('The broker refused the message', 'SEND', headers, body).catch((error: unknown) => {
    const mayHaveArrived = error === socket.reason || error instanceof BrokerInternalError;
    throw new SendError(mayHaveArrived ? 'unknown' : 'failed', error as JmsError);
  });
}
