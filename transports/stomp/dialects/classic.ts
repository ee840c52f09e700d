import {
  CLASSIC_TRAITS,
  CLASSIC_NAME_SYNTAX,
  MESSAGE_ID_PROPERTY,
  isAdvisoryTopic,
  nativeExcept,
  refuseSyntax,
  selectorOverText,
} from '../../../src/transport/toolkit.js';
import { prefixed, type Dialect } from './dialect.js';

const BROKER = 'ActiveMQ Classic';
const addresses = prefixed('/queue/', '/topic/', '/remote-temp-queue/', '/remote-temp-topic/');

/** Classic treats these prefetch sizes as "not set", and replaces them with the size in its destination policy. */
const DEFAULT_PREFETCHES = [100, 500, 1_000, 32_767];

export const classic: Dialect = {
  broker: BROKER,
  traits: CLASSIC_TRAITS,
  capabilities: nativeExcept({
    duplicateDetection: 'refused',
    sharedDurableSubscriptions: 'refused',
    sharedSubscriptions: 'refused',
    streamMessages: 'refused',
  }),
  framing: { hasRawNames: true, hasUndelimitedText: true },
  ownHeaders: /^(?:amq-msg-type|browser|original-destination|scheduledJobId|transformation(?:-error)?|JMSXUserID)$/,
  durableHeader: 'activemq.subscriptionName',
  groupHeaders: ['JMSXGroupID', 'JMSXGroupSeq'],
  quirks: { isClassic: true },
  ...addresses,
  originOf: addresses.originIn('original-destination'),

  addressHeaders(destination, command) {
    if (!isAdvisoryTopic(destination)) refuseSyntax(destination, CLASSIC_NAME_SYNTAX, BROKER);
    // Without the transformation, a map arrives as an empty body.
    const transformation = command === 'SUBSCRIBE' ? 'jms-xml' : undefined;
    return Object.entries({ destination: addresses.toReplyAddress(destination), transformation });
  },

  selectorFor: (selector) =>
    selectorOverText(selector, {
      broker: BROKER,
      convertsStrings: true,
      fieldsOf: (name) => (name === 'JMSMessageID' ? [{ name: MESSAGE_ID_PROPERTY }, { name }] : [{ name }]),
    }),

  windowFor(wanted) {
    const messages = DEFAULT_PREFETCHES.includes(wanted) ? wanted - 1 : wanted;
    return { headers: [['activemq.prefetchSize', messages]], isFull: (unacked) => unacked >= messages };
  },
};
