import {
  Fifo,
  WakeupSignal,
  addressOf,
  describeDestination,
  type Destination,
  type ReceivedMessage,
} from '../../src/transport/toolkit.js';
import { decodeMessage } from './codec.js';
import type { Frame } from './frames.js';
import { BrokerSubscription, type UnackedMessage } from './broker-subscription.js';
import type { ConnectionContext } from './connection-context.js';
import { selectorHeader } from './subscriber.js';

const PAGE_SIZE = 100;

/** Reads copies of a queue's messages on Classic, which marks the end of the queue with a special MESSAGE frame. */
export async function* browse(
  context: ConnectionContext,
  queue: Destination,
  selector: string | undefined,
): AsyncGenerator<ReceivedMessage> {
  const { mainSocket: socket, dialect } = context;
  const arrived = new Fifo<[Frame, UnackedMessage]>();
  const arrival = new WakeupSignal();
  const request = {
    what: `Could not browse the ${describeDestination(queue)}`,
    address: dialect.addressHeaders(queue, 'SUBSCRIBE'),
    headers: Object.entries({ browser: true, selector: selectorHeader(selector, dialect) }),
    ackMode: 'client-individual' as const,
    window: dialect.windowFor(PAGE_SIZE, 0),
  };
  const browser = new BrokerSubscription(socket, request, (...message) => {
    arrived.push(message);
    arrival.notify();
  });
  const stopWatching = socket.whenEnded(arrival.notify);
  try {
    await browser.subscribed;
    for (;;) {
      if (socket.reason) throw socket.reason;
      const [frame, unacked] = arrived.shift() ?? [];
      if (frame === undefined || unacked === undefined) await arrival.wait();
      else if (frame.headers.get('browser') === 'end' && frame.headers.get('message-id') === '0') return;
      else {
        browser.acknowledge(unacked);
        yield decodeMessage(frame, addressOf(queue), dialect, undefined).message;
      }
    }
  } finally {
    stopWatching();
    if (browser.isOpen) await browser.close();
  }
}
