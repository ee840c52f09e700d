import { invalidArgument } from '../support/errors.js';
import type { Transport } from '../transport/port.js';
import { amqpVersionAt } from './amqp-version.js';

/** The parts of a URL other than the login. */
export interface Address {
  readonly host: string;
  readonly port: number | undefined;
  readonly secure: boolean;
  /** The decoded path, without its first slash. */
  readonly path: string | undefined;
  readonly parameters: Readonly<Record<string, number | boolean | string>>;
}

/** The value of a URL parameter: a whole number, true or false, any text, or one of some words. */
export type ParameterType = 'number' | 'boolean' | 'text' | readonly string[];

export interface Scheme {
  readonly parameters: Readonly<Record<string, ParameterType>>;
  readonly isLocal?: true;
  readonly hasPath?: true;
  /** A URL of this scheme may have the parameters of a Java client. */
  readonly hasJavaParameters?: true;
  /** The scheme is that of a Java client's own protocol, and jmskit speaks AMQP 1.0 to its port. */
  readonly isJavaOnly?: true;
  /** Imports the transport, and so its driver, only when it is used. */
  readonly load: (address: Address) => Promise<Transport>;
}

const memory: Scheme = {
  parameters: {},
  isLocal: true,
  load: async ({ host }) => (await import('../../transports/memory/index.js')).memory({ name: host || undefined }),
};

const amqp10: Scheme = {
  parameters: { heartbeat: 'number', vhost: 'text', maxUnpackedSize: 'number' },
  hasJavaParameters: true,
  load: async ({ parameters, path, ...endpoint }) =>
    (await import('../../transports/amqp10/index.js')).amqp10({ ...endpoint, ...parameters }),
};

const stomp: Scheme = {
  parameters: {
    heartbeat: 'number',
    vhost: 'text',
    nonAtomicTransactions: 'boolean',
    unmarkedBodies: ['text', 'bytes'],
    maxUnpackedSize: 'number',
  },
  load: async ({ parameters, path, ...endpoint }) =>
    (await import('../../transports/stomp/index.js')).stomp({ ...endpoint, ...parameters }),
};

const rabbitmq: Scheme = {
  parameters: {
    heartbeat: 'number',
    autoCreate: 'boolean',
    queueType: ['classic', 'quorum'],
    priorities: 'boolean',
    maxUnpackedSize: 'number',
  },
  hasPath: true,
  load: async ({ parameters, path, ...endpoint }) =>
    (await import('../../transports/rabbitmq/index.js')).rabbitmq({ ...endpoint, vhost: path, ...parameters }),
};

const hornetqRest: Scheme = {
  parameters: { autoCreate: 'boolean', keepAlive: 'number', broker: ['hornetq', 'artemis'] },
  hasPath: true,
  load: async ({ parameters, ...endpoint }) =>
    (await import('../../transports/hornetq-rest/index.js')).hornetqRest({ ...endpoint, ...parameters }),
};

const kafka: Scheme = {
  parameters: {
    heartbeat: 'number',
    sasl: ['plain', 'scram-sha-256', 'scram-sha-512'],
    consumerGroup: 'text',
    groupInstanceId: 'text',
    sessionTimeout: 'number',
    transactionalIdPrefix: 'text',
    handoverTimeout: 'number',
    autoCreate: 'boolean',
    partitions: 'number',
    maxUnpackedSize: 'number',
    compression: ['none', 'gzip', 'snappy', 'lz4', 'zstd'],
    unmarkedBodies: ['text', 'bytes'],
  },
  load: async ({ parameters, path, ...endpoint }) =>
    (await import('../../transports/kafka/index.js')).kafka({ ...endpoint, ...parameters }),
};

/** Asks the server which AMQP version it speaks, and remembers the answer once a connection has worked. */
function anyAmqp(given: Address): Transport {
  const { host, secure, port = secure ? 5671 : 5672, path } = given;
  const { heartbeat, vhost, maxUnpackedSize, ...rabbitOnly } = given.parameters;
  if (path !== undefined && vhost !== undefined)
    throw invalidArgument('The broker URL names the virtual host twice, in its path and in a parameter. Remove one.');
  // The URLs of hosted RabbitMQ services give the heartbeat in seconds.
  const isSeconds = typeof heartbeat === 'number' && heartbeat < 1_000;
  const parameters = isSeconds ? { ...given.parameters, heartbeat: heartbeat * 1_000 } : given.parameters;
  // A client of AMQP 1.0 names RabbitMQ's virtual host with this prefix, which AMQP 0-9-1 does not have.
  const forRabbit = typeof vhost === 'string' ? { ...parameters, vhost: vhost.replace(/^vhost:/, '') } : parameters;
  let known: Transport | undefined;
  return {
    async connect(options, deadline) {
      if (known !== undefined) return known.connect(options, deadline);
      const isRabbit = (await amqpVersionAt({ host, port, secure }, options, deadline)) === '0-9-1';
      if (!isRabbit && (path !== undefined || Object.keys(rabbitOnly).length > 0)) {
        throw invalidArgument(
          "The server speaks AMQP 1.0, where a URL has no path and none of RabbitMQ's parameters. Name a virtual host with ?vhost=.",
        );
      }
      const transport = await (isRabbit
        ? rabbitmq.load({ ...given, parameters: forRabbit })
        : amqp10.load({ ...given, parameters }));
      const connection = await transport.connect(options, deadline);
      known = transport;
      return connection;
    },
  };
}

const amqp: Scheme = {
  parameters: { ...rabbitmq.parameters, vhost: 'text' },
  hasPath: true,
  hasJavaParameters: true,
  load: async (address) => anyAmqp(address),
};

const java: Scheme = { ...amqp10, isJavaOnly: true };

export const SCHEMES: Readonly<Record<string, Scheme>> = {
  memory,
  stomp,
  'stomp+ssl': stomp,
  amqp10,
  'amqp10+ssl': amqp10,
  rabbitmq,
  'rabbitmq+ssl': rabbitmq,
  amqp,
  amqps: amqp,
  'amqp+ssl': amqp,
  'hornetq+http': hornetqRest,
  'hornetq+https': hornetqRest,
  kafka,
  'kafka+ssl': kafka,
  tcp: java,
  nio: java,
  ssl: java,
  'nio+ssl': java,
};

export const isSecure = (scheme: string): boolean => /(?:\+ssl|^ssl|^amqps|\+https)$/.test(scheme);
