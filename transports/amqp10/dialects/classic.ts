import {
  CLASSIC_TRAITS,
  CLASSIC_NAME_SYNTAX,
  isAdvisoryTopic,
  nativeExcept,
  refuseSyntax,
  rewriteSelector,
} from '../../../src/transport/toolkit.js';
import { destinationOfType, destinationTypeOf } from '../codec/annotations.js';
import type { Dialect } from './dialect.js';

const BROKER = 'ActiveMQ Classic';

/** The address prefixes, indexed by the destination types of the AMQP JMS mapping. */
const PREFIXES = ['queue://', 'topic://', 'temp-queue://', 'temp-topic://'];

export const classic: Dialect = {
  broker: BROKER,
  traits: CLASSIC_TRAITS,
  capabilities: nativeExcept({
    duplicateDetection: 'refused',
    sharedSubscriptions: 'refused',
    sharedDurableSubscriptions: 'refused',
  }),
  // scheduledJobId is hidden, because the broker does not delay a message that is forwarded with that property.
  ownProperties: ['scheduledJobId', 'JMSXDeliveryCount'],
  quirks: { countsAtSessionEnd: true, disconnectsOnOversize: true, mayLackScheduler: true },

  addressOf(destination) {
    if (!isAdvisoryTopic(destination)) refuseSyntax(destination, CLASSIC_NAME_SYNTAX, BROKER);
    return `${PREFIXES[destinationTypeOf(destination)] ?? ''}${destination.name}`;
  },

  destinationAt(address) {
    const type = PREFIXES.findIndex((prefix) => address.startsWith(prefix));
    return destinationOfType(address.slice(PREFIXES[type]?.length), Math.max(type, 0));
  },

  // A message that the broker does not convert keeps the address that it was first sent to.
  originOf(to, source) {
    const sentTo = to === undefined || source.kind !== 'queue' || source.temporary ? source : this.destinationAt(to, 0);
    return sentTo.name === source.name ? undefined : sentTo;
  },

  selectorFor: (selector) => rewriteSelector(selector),
};
