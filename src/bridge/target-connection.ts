import type { CallOptions, Connection } from '../index.js';
import { checkSendable } from '../transport/broker-traits.js';
import type { BridgeSettings } from './settings.js';

/**
 * Connects to the target, and refuses a destination name that it cannot use, which is no message's fault. Each
 * connection is checked, because after a failover the target may be another kind of broker.
 */
export async function connectToTarget({ target, to }: BridgeSettings, call: CallOptions): Promise<Connection> {
  const connection = await target.connection(call);
  checkSendable(connection, to);
  return connection;
}
