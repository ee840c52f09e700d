import { ConnectionFactory, queue } from 'jmskit';
import { restDestinations } from 'jmskit/hornetq-rest';
import { afterAll, beforeAll, inject } from 'vitest';
import { TARGETS } from '../brokers/catalog.js';
import { BrokerServer } from '../brokers/server.js';
import { unique } from '../support/clients.js';
import { targetName } from '../support/target.js';

/** The long form, which `npm run soak` runs. */
export const isSoak = inject('soak') === true;
export const isRest = targetName.includes('rest');

/** A REST server notices a dead client only by this timeout. */
export const REST_IDLE_SECONDS = 4;

/** A broker of the calling file's own, which its tests may kill. */
export function ownBroker(settings = {}) {
  const own = {
    server: undefined,
    url: '',
    capabilities: undefined,

    /** A new queue with the queues that a listener adds to it, since HornetQ's STOMP creates none. */
    async newQueue(prefix = 'test') {
      const name = unique(prefix);
      if (targetName !== 'hornetq-stomp') return name;
      const destinations = restDestinations({ host: '127.0.0.1', port: own.server.ports.http });
      for (const suffix of ['', '.DLQ', '.DLQ.TRIALS']) await destinations.create(queue(name + suffix));
      return name;
    },
  };
  beforeAll(async () => {
    own.server = await BrokerServer.start(TARGETS[targetName].server, { idleSeconds: REST_IDLE_SECONDS, ...settings });
    own.url = own.server.url(targetName);
    await using connection = await new ConnectionFactory({ url: own.url }).createConnection();
    own.capabilities = connection.capabilities;
  });
  afterAll(() => own.server?.dispose());
  return own;
}

/** A URL with which faults are noticed within seconds. */
export const watchful = (url, heartbeat = 2_000) =>
  `${url}${url.includes('?') ? '&' : '?'}${isRest ? 'keepAlive=1000' : `heartbeat=${heartbeat}`}${url.startsWith('kafka') ? '&partitions=6' : ''}`;
