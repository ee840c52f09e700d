import type { Deadline } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { JmsError } from '../support/errors.js';
import type { LoginOptions } from '../transport/port.js';
import { describeEndpoint, openSocket, otherProtocolIn, silenceAdvice, type Endpoint } from '../transport/socket.js';

const METHOD_FRAME = '\x01';

/** Offers AMQP 0-9-1 first, because RabbitMQ 4 speaks both versions. A 0-9-1 server answers with a frame, and any other with its own header. */
export async function amqpVersionAt(
  endpoint: Endpoint,
  login: LoginOptions,
  deadline: Deadline,
): Promise<'0-9-1' | '1.0'> {
  const socket = await openSocket(endpoint, login, deadline);
  let greeting = '';
  const answered = new Promise<void>((resolve) => {
    socket.on('error', ignoreError('asking a server for its AMQP version')).on('close', () => resolve());
    socket.on('data', (chunk: Buffer) => {
      greeting += chunk.toString('latin1', 0, 32);
      if (greeting.startsWith(METHOD_FRAME) || greeting.startsWith('AMQP') || greeting.length >= 16) resolve();
    });
  });
  socket.write('AMQP\0\0\x09\x01');
  await deadline.race(answered).finally(() => socket.destroy());
  if (greeting.startsWith(METHOD_FRAME)) return '0-9-1';
  if (greeting.startsWith('AMQP')) return '1.0';
  const advice = otherProtocolIn(greeting, 'amqps://') ?? silenceAdvice(endpoint, 'AMQP', 'amqps://');
  throw new JmsError('CONNECTION_FAILED', `${describeEndpoint(endpoint)} did not answer in any AMQP. ${advice}`);
}
