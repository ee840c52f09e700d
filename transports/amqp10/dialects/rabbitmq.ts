import { refusedExcept } from '../../../src/transport/toolkit.js';
import { addressOf, destinationAt, destinationOf } from '../rabbitmq/addresses.js';
import { RabbitNodes } from '../rabbitmq/nodes.js';
import { amendReceived } from '../rabbitmq/received.js';
import type { Dialect } from './dialect.js';

/** RabbitMQ 4. It echoes the distribution mode `copy` and still removes the messages, so it cannot browse. */
export const rabbitmq: Dialect = {
  broker: 'RabbitMQ',
  traits: {
    checkSendName: addressOf,
    managementApi: 'rabbitmq',
    countsCleanStops: true,
    canReject: true,
    canRequeue: true,
    hasExclusiveConsumers: true,
    hasMandatorySends: true,
  },
  capabilities: refusedExcept({
    durableSubscriptions: 'emulated',
    expiry: 'native',
    groups: 'emulated',
    mapMessages: 'native',
    priority: 'native',
    sharedDurableSubscriptions: 'emulated',
    sharedSubscriptions: 'emulated',
    streamMessages: 'native',
    temporaryDestinations: 'native',
  }),
  ownProperties: [],
  quirks: { requiresBody: true, convertsOnlyData: true, failsUnsettledAtDetach: true, hasContentEncoding: true },
  addressOf,
  destinationAt,

  originOf(_to, _source, lookUp) {
    const queue = lookUp('x-last-death-queue');
    return typeof queue === 'string' ? destinationOf({ exchange: '', key: queue }, 'queue') : undefined;
  },

  selectorFor: (selector) => selector,
  amendReceived,
  createNodeManager: (context) => new RabbitNodes(context),
};
