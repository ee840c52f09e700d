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

/** In the order of the JMS mapping's destination types. */
const PREFIXES = ['queue://', 'topic://', 'temp-queue://', 'temp-topic://'];

export const classic: Dialect = {
  broker: BROKER,
  traits: CLASSIC_TRAITS,
  capabilities: nativeExcept({
    duplicateDetection: 'refused',
    sharedSubscriptions: 'refused',
    sharedDurableSubscriptions: 'refused',
  }),
  // A message that still has its scheduledJobId is not delayed again.
  ownProperties: ['scheduledJobId', 'JMSXDeliveryCount'],
  quirks: { countsAtSessionEnd: true, mayLackScheduler: true },

  addressOf(destination) {
    if (!isAdvisoryTopic(destination)) refuseSyntax(destination, CLASSIC_NAME_SYNTAX, BROKER);
    return `${PREFIXES[destinationTypeOf(destination)] ?? ''}${destination.name}`;
  },

  destinationAt(address) {
    const type = PREFIXES.findIndex((prefix) => address.startsWith(prefix));
    return destinationOfType(address.slice(PREFIXES[type]?.length), Math.max(type, 0));
  },

  // A message that passes through unconverted keeps its first address.
  originOf(to, source) {
    const sentTo = to === undefined || source.kind !== 'queue' || source.temporary ? source : this.destinationAt(to, 0);
    return sentTo.name === source.name ? undefined : sentTo;
  },

  selectorFor: (selector) => rewriteSelector(selector),
};
