import {
  ARTEMIS_TRAITS,
  ARTEMIS_NAME_SYNTAX,
  coreSelectorDialect,
  nativeExcept,
  originOnArtemis,
  refuseSyntax,
  rewriteSelector,
} from '../../../src/transport/toolkit.js';
import { destinationOfType } from '../codec/annotations.js';
import type { Dialect } from './dialect.js';

const BROKER = 'ActiveMQ Artemis';

/** Artemis translates the JMS names for the consumers of a queue, but not for subscriptions to a topic. */
const CORE_SPELLING = coreSelectorDialect('AMQ');

/** The properties on a message that was moved, and the annotations that take their place if it came as AMQP. */
const ORIGIN_NOTES = {
  _AMQ_ORIG_ADDRESS: 'x-opt-ORIG-ADDRESS',
  _AMQ_ORIG_QUEUE: 'x-opt-ORIG-QUEUE',
  _AMQ_ORIG_ROUTING_TYPE: 'x-opt-ORIG-ROUTING-TYPE',
};

export const artemis: Dialect = {
  broker: BROKER,
  traits: ARTEMIS_TRAITS,
  capabilities: nativeExcept({}),
  // A message that is sent on with its old duplicate id could be dropped.
  ownProperties: ['JMSXDeliveryCount', '_AMQ_DUPL_ID', ...Object.keys(ORIGIN_NOTES)],
  duplicateProperty: '_AMQ_DUPL_ID',
  quirks: { mayMissDrain: true, recreatesTemporaryQueues: true },

  addressOf(destination) {
    refuseSyntax(destination, ARTEMIS_NAME_SYNTAX, BROKER);
    return destination.name;
  },

  destinationAt: (address, type) => destinationOfType(address, type ?? 0),

  originOf(_to, _source, noted) {
    const note = (name: keyof typeof ORIGIN_NOTES) => noted(ORIGIN_NOTES[name]) ?? noted(name);
    const address = note('_AMQ_ORIG_ADDRESS');
    if (address === undefined) return undefined;
    return originOnArtemis(address, note('_AMQ_ORIG_QUEUE'), note('_AMQ_ORIG_ROUTING_TYPE'));
  },

  // In parentheses, because Artemis appends the test for noLocal with a bare AND.
  selectorFor: (selector, { kind }) => `(${rewriteSelector(selector, kind === 'topic' ? CORE_SPELLING : {})})`,
};
