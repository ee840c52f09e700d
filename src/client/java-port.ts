import { JmsError } from '../support/errors.js';
import type { Transport } from '../transport/port.js';
import { describeEndpoint, wasGreetedInOpenWire, type Endpoint } from '../transport/socket.js';

/**
 * A Java client's URL names a port for OpenWire or Core, which may speak AMQP 1.0 as well. If it speaks only OpenWire,
 * the URL is at fault, so the error is one that is not retried.
 */
export function withOpenWireCheck(transport: Transport, scheme: string, endpoint: Endpoint): Transport {
  return {
    async connect(options, deadline) {
      try {
        return await transport.connect(options, deadline);
      } catch (cause) {
        if (!wasGreetedInOpenWire(cause)) throw cause;
        const ssl = endpoint.secure ? '+ssl' : '';
        const ways = `amqp10${ssl}:// with the broker's AMQP port, or stomp${ssl}:// with its STOMP port`;
        const advice = `${scheme}:// is a Java client's URL, for OpenWire or Core. Use ${ways}.`;
        const problem = `${describeEndpoint(endpoint)} speaks OpenWire, and no AMQP 1.0.`;
        throw new JmsError('INVALID_ARGUMENT', `${problem} ${advice}`, { cause });
      }
    },
  };
}
