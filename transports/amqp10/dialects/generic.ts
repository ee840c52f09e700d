import { nativeExcept, rewriteSelector } from '../../../src/transport/toolkit.js';
import { destinationOfType } from '../codec/annotations.js';
import type { Dialect } from './dialect.js';

/** An unknown server gets the plain AMQP JMS mapping, without the features that its open frame does not offer. */
export function generic(offered: readonly unknown[]): Dialect {
  const support = (capability: string) => (offered.includes(capability) ? 'native' : 'refused');
  return {
    broker: 'This AMQP 1.0 server',
    capabilities: nativeExcept({
      deliveryDelay: support('DELAYED_DELIVERY'),
      duplicateDetection: 'refused',
      sharedSubscriptions: support('SHARED-SUBS'),
      sharedDurableSubscriptions: support('SHARED-SUBS'),
    }),
    ownProperties: [],
    quirks: {},
    addressOf: ({ name }) => name,
    destinationAt: (address, type) => destinationOfType(address, type ?? 0),
    selectorFor: (selector) => rewriteSelector(selector),
  };
}
