// The brokers, and who competes on each.
import { execFileSync } from 'node:child_process';
import path from 'node:path';
import { connect } from 'amqplib';
import { queue } from 'jmskit';
import { restDestinations } from 'jmskit/hornetq-rest';
import { installJava } from '../test/brokers/install.js';

const RIVALS = ['nestjs', 'rascal', 'rabbitmq-client', 'amqp-connection-manager'];

const jmskit = (url, more) => ({ name: 'jmskit', module: 'contenders/jmskit.js', url, ...more });

const baselines = (driver, port) =>
  [false, true].map((tuned) => ({
    name: `${driver}, ${tuned ? 'tuned' : 'bare'}`,
    module: `contenders/${driver}.js`,
    port,
    tuned,
  }));

/** Tells what the JMS headers cost the driver and the broker from what jmskit's own code costs. */
const withHeaders = (driver, port) => ({
  name: `${driver}, bare, with jmskit's headers`,
  module: `contenders/${driver}.js`,
  port,
  withHeaders: true,
});

const withDefaultPrefetch = (url) => jmskit(url, { name: 'jmskit, prefetch 10', listener: { prefetch: 10 } });

const withoutDuplicateDetection = (url) =>
  jmskit(url, { name: 'jmskit, no duplicate detection', options: { reconnect: { duplicateDetection: false } } });

/** Each has `contenders`, with jmskit and the bare driver first, and `others` that race only with bodies of 1 KiB. */
export const ARENAS = {
  rabbitmq: {
    title: 'RabbitMQ',
    server: 'rabbitmq',
    setUp(server) {
      const url = server.url('rabbitmq');
      const port = server.ports.amqp;
      const cwd = path.join(import.meta.dirname, 'rivals');
      execFileSync('npm', ['install', '--no-audit', '--no-fund', '--loglevel=error'], { cwd, stdio: ['ignore', 2, 2] });
      return {
        url,
        contenders: [jmskit(url), ...baselines('amqplib', port)],
        others: [
          withDefaultPrefetch(url),
          jmskit(url, { name: 'jmskit, on its own priority queue', declaresQueue: true }),
          withHeaders('amqplib', port),
          ...RIVALS.map((name) => ({ name, module: `rivals/${name}.js`, port })),
        ],
        async prepare(name, { declaresQueue }) {
          if (declaresQueue) return;
          const connection = await connect(`amqp://127.0.0.1:${port}`);
          await (await connection.createChannel()).assertQueue(name);
          await connection.close();
        },
      };
    },
  },

  amqp10: {
    title: 'Artemis, AMQP 1.0',
    server: 'artemis',
    async setUp(server) {
      const url = server.url('artemis-amqp');
      const port = server.ports.all;
      const classPath = await installJava(path.join(import.meta.dirname, 'spring'));
      const spring = (threads) => ({
        name: `Spring JmsTemplate, ${threads} threads`,
        module: 'contenders/spring.js',
        ...{ port, classPath, threads },
      });
      return {
        url,
        contenders: [jmskit(url), ...baselines('rhea', port)],
        others: [
          withDefaultPrefetch(url),
          withoutDuplicateDetection(url),
          withHeaders('rhea', port),
          spring(32),
          spring(200),
        ],
      };
    },
  },

  stomp: {
    title: 'Artemis, STOMP',
    server: 'artemis',
    setUp(server) {
      const url = server.url('artemis-stomp');
      return {
        url,
        contenders: [jmskit(url), ...baselines('stompit', server.ports.all)],
        others: [withDefaultPrefetch(url), withoutDuplicateDetection(url)],
      };
    },
  },

  kafka: {
    title: 'Kafka',
    server: 'kafka',
    setUp(server) {
      const url = server.url();
      const port = server.ports.plain;
      return {
        url,
        contenders: [jmskit(url), baselines('platformatic', port)[0]],
        others: [withDefaultPrefetch(url), withHeaders('platformatic', port)],
      };
    },
  },
};

function restArena(title, name, target, keepAlive) {
  const setUp = (server) => {
    const url = server.url(target);
    const destinations = restDestinations({ host: '127.0.0.1', port: server.ports.http, path: new URL(url).pathname });
    const axios = `axios, ${keepAlive ? 'serial' : 'a connection a request'}`;
    return {
      contenders: [
        jmskit(url, { listener: { concurrency: 8, prefetch: 8 } }),
        { name: axios, module: 'contenders/axios.js', url, keepAlive, inFlight: 1 },
      ],
      prepare: (name) => destinations.create(queue(name)),
    };
  };
  return { title, server: name, setUp };
}

export const REST_ARENAS = [
  restArena('Artemis, REST', 'artemis-rest', 'artemis-rest', true),
  restArena('HornetQ, REST', 'hornetq', 'hornetq-rest', false),
];
