import { checkOptions, is } from '../../src/transport/toolkit.js';
import type { Transport } from '../../src/transport/port.js';
import { StompConnection } from './connection.js';
import { ConnectionContext } from './connection-context.js';
import { StompSocket } from './stomp-socket.js';

/** The options of `stomp()`. The login is an option of the client. */
export interface StompOptions {
  /** Default `localhost`. */
  readonly host?: string | undefined;
  /** Default 61613, or 61614 with TLS. */
  readonly port?: number | undefined;
  /** Whether to use TLS. Default false. */
  readonly secure?: boolean;
  /** Milliseconds between heartbeats in each direction. 0 for none. Default 15,000. */
  readonly heartbeat?: number;
  /**
   * Lets a transacted session receive on Artemis and HornetQ, which cannot acknowledge in a transaction. Its messages
   * are acknowledged just after the commit, so a failure in between delivers them again. Default false.
   */
  readonly nonAtomicTransactions?: boolean;
  /**
   * How to read another client's body that Artemis or HornetQ stores as bytes. Default: as text, if it is valid text.
   */
  readonly unmarkedBodies?: 'text' | 'bytes';
}

const RULES = {
  host: is.name,
  port: is.integer(1, 65_535),
  secure: is.boolean,
  heartbeat: is.integer(0, 3_600_000),
  nonAtomicTransactions: is.boolean,
  unmarkedBodies: is.oneOf('text', 'bytes'),
};

/** ActiveMQ Classic, Artemis and HornetQ over STOMP 1.2: the transport of `stomp://` and `stomp+ssl://` URLs. */
export function stomp(options: StompOptions = {}): Transport {
  checkOptions('stomp()', options, RULES);
  const { host = 'localhost', secure = false, port = secure ? 61_614 : 61_613, heartbeat = 15_000 } = options;
  const { nonAtomicTransactions = false, unmarkedBodies } = options;
  const settings = { host, port, secure, heartbeat, nonAtomicTransactions, unmarkedBodies };
  return {
    async connect(login, deadline) {
      const socket = await StompSocket.open(settings, login, deadline);
      return new StompConnection(new ConnectionContext(socket, settings, login), login);
    },
  };
}
