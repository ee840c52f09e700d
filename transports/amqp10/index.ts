import '../../src/transport/require-check.js';
import {
  checkOptions,
  is,
  maxUnpackedSizeRule,
  type ConnectOptions,
  type Deadline,
} from '../../src/transport/toolkit.js';
import type { Transport } from '../../src/transport/port.js';
import { AmqpConnection } from './connection.js';
import type { Connector } from './dead-letter-guard.js';
import { dialectOf } from './dialects/detect.js';
import { handshake, type OnOpenFrame } from './handshake.js';
import { VirtualHost } from './virtual-host.js';
import { ConnectionContext } from './connection-context.js';

/** The options of `amqp10()`. The login is an option of the client. */
export interface Amqp10Options {
  /** Default `localhost`. */
  readonly host?: string | undefined;
  /** Default 5672, or 5671 with TLS. */
  readonly port?: number | undefined;
  /** Whether to use TLS. Default false. */
  readonly secure?: boolean;
  /**
   * Milliseconds between heartbeats from the broker. Twice that in silence ends the connection. 0 for none. Default
   * 15,000.
   */
  readonly heartbeat?: number;
  /** The virtual host, on a server that has them, such as RabbitMQ or Qpid. Default: the server's own choice. */
  readonly vhost?: string | undefined;
  /** How many bytes a body from RabbitMQ with the content-encoding gzip, deflate or br may unpack to. 0 leaves it packed. Default 16 MiB. */
  readonly maxUnpackedSize?: number;
}

const RULES = {
  host: is.name,
  port: is.integer(1, 65_535),
  secure: is.boolean,
  heartbeat: is.integer(0, 3_600_000),
  vhost: is.name,
  maxUnpackedSize: maxUnpackedSizeRule,
};

/** ActiveMQ and other servers over AMQP 1.0: the transport of `amqp10://` and `amqp10+ssl://` URLs. */
export function amqp10(options: Amqp10Options = {}): Transport {
  checkOptions('amqp10()', options, RULES);
  const { host = 'localhost', secure = false, port = secure ? 5671 : 5672, heartbeat = 15_000, vhost } = options;
  const virtualHost = vhost === undefined ? undefined : new VirtualHost(vhost);
  const open = (login: ConnectOptions, deadline: Deadline) => {
    const openAs = (hostname: string, onOpenFrame?: OnOpenFrame) =>
      handshake({ host, port, secure }, { heartbeat, hostname, vhost, onOpenFrame }, login, deadline);
    return virtualHost?.open(openAs, deadline) ?? openAs(host);
  };
  return {
    async connect(login, deadline) {
      const { connection, resource, mechanisms } = await open(login, deadline);
      const connectAgain: Connector = (limit) => open({ ...login, clientId: undefined }, limit);
      const dialect = dialectOf(connection, host, mechanisms);
      const context = new ConnectionContext(
        connection,
        resource,
        dialect,
        login,
        connectAgain,
        options.maxUnpackedSize,
      );
      resource.throwIfEnded();
      resource.onLost = login.onLost;
      return new AmqpConnection(connection, resource, context, () => ({ ...login, host, secure }));
    },
  };
}
