import { JmsError } from '../support/errors.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { quote } from '../support/text.js';
import { destinationRule, isDestination, queue, topic, type Destination } from './destination.js';

/** Turns the plain names that a program uses into destinations. */
export interface DestinationResolver {
  /** Throws if the resolver does not know the name. */
  resolve(name: string): Destination;
}

export const resolverRule = is.objectWith('resolve');

/** Treats each name as the broker's own name of a queue (the default) or a topic. */
export function dynamicDestinationResolver(options?: { readonly kind?: Destination['kind'] }): DestinationResolver {
  checkOptions('dynamicDestinationResolver()', options, { kind: is.oneOf('queue', 'topic') });
  return { resolve: options?.kind === 'topic' ? topic : queue };
}

/**
 * Looks names up in configuration, as JNDI does for Java. A string value is a queue's name.
 * A name that is not there goes to `fallback`, and without one is an error.
 */
export function mapDestinationResolver(
  names: Readonly<Record<string, Destination | string>>,
  options?: { readonly fallback?: DestinationResolver },
): DestinationResolver {
  checkValue('The names of mapDestinationResolver()', names, is.record);
  checkOptions('mapDestinationResolver()', options, { fallback: resolverRule });
  const known = new Map<string, Destination>();
  for (const [name, target] of Object.entries(names)) {
    checkValue(`The destination for ${quote(name)}`, target, destinationRule);
    known.set(name, resolveDestination(target));
  }
  return {
    resolve(name) {
      const destination = known.get(name) ?? options?.fallback?.resolve(name);
      if (destination !== undefined) return destination;
      const problem = `No destination is configured under the name ${quote(name)}.`;
      throw new JmsError('NOT_FOUND', `${problem} Add it to the map, or give the resolver a fallback.`);
    },
  };
}

const resolvedRule = is.rule('the result of queue() or topic()', isDestination);

export function resolveDestination(target: Destination | string, resolver?: DestinationResolver): Destination {
  checkValue('A destination', target, destinationRule);
  if (typeof target !== 'string') return target;
  if (resolver === undefined) return queue(target);
  const resolved = resolver.resolve(target);
  checkValue('What a destination resolver returns', resolved, resolvedRule);
  return resolved;
}
