import '../../src/transport/require-check.js';
import { DEFAULT_MAX_UNPACKED_SIZE, checkOptions, is, maxUnpackedSizeRule } from '../../src/transport/toolkit.js';
import type { Transport } from '../../src/transport/port.js';
import { StompConnection } from './connection.js';
import { Connector } from './connector.js';

/** The options of `stomp()`. The login is an option of the client. */
export interface StompOptions {
  /** Default `localhost`. */
  readonly host?: string | undefined;
  /** Default 61613, or 61614 with TLS. */
  readonly port?: number | undefined;
  /** Whether to use TLS. Default false. */
  readonly secure?: boolean;
  /** The virtual host. Default: the host's name, and on RabbitMQ its default virtual host if it has none of that name. */
  readonly vhost?: string | undefined;
  /** Milliseconds between heartbeats in each direction. 0 for none. Default 15,000. */
  readonly heartbeat?: number;
  /**
   * Lets a transacted session receive on Artemis and HornetQ, which cannot acknowledge in a transaction. Its messages
   * are acknowledged just after the commit, so a failure in between delivers them again. Default false.
   */
  readonly nonAtomicTransactions?: boolean;
  /**
   * How to read another client's body where the broker does not show whether it is text. Default: as text, if it is
   * valid text. On a Classic without XStream, either value also accepts another client's empty message as empty.
   */
  readonly unmarkedBodies?: 'text' | 'bytes';
  /** How many bytes a body from RabbitMQ with the content-encoding gzip, deflate or br may unpack to. 0 leaves it packed. Default 16 MiB. */
  readonly maxUnpackedSize?: number;
}

const RULES = {
  host: is.name,
  port: is.integer(1, 65_535),
  secure: is.boolean,
  vhost: is.name,
  heartbeat: is.integer(0, 3_600_000),
  nonAtomicTransactions: is.boolean,
  unmarkedBodies: is.oneOf('text', 'bytes'),
  maxUnpackedSize: maxUnpackedSizeRule,
};

/** ActiveMQ Classic, Artemis, HornetQ and RabbitMQ over STOMP 1.2: the transport of `stomp://` and `stomp+ssl://` URLs. */
export function stomp(options: StompOptions = {}): Transport {
  checkOptions('stomp()', options, RULES);
  const { host = 'localhost', secure = false, port = secure ? 61_614 : 61_613, heartbeat = 15_000 } = options;
  const { nonAtomicTransactions = false, unmarkedBodies, vhost, maxUnpackedSize = DEFAULT_MAX_UNPACKED_SIZE } = options;
  const connector = new Connector({
    host,
    port,
    secure,
    vhost,
    heartbeat,
    nonAtomicTransactions,
    unmarkedBodies,
    maxUnpackedSize,
  });
  return {
    connect: async (login, deadline) => new StompConnection(await connector.connect(login, deadline), login),
  };
}
