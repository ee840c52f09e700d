import { invalidArgument } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { quote } from '../support/text.js';
import type { Destination, DestinationOptions } from './message.js';

export type { Destination, DestinationOptions };

/** Keeps a schema from passing for the options. That of Zod would, because it has a `type` too. */
interface NoSchema {
  readonly '~standard'?: never;
}

const MAX_NAME_LENGTH = 1000;

const nameRule = is.rule(
  `a string of 1 to ${MAX_NAME_LENGTH} characters, with no control character and no space at either end`,
  (name) => typeof name === 'string' && name.length <= MAX_NAME_LENGTH && is.name.test(name) && name === name.trim(),
);

export const converterRule = is.objectWith('toMessage', 'fromMessage');

export const schemaRule = is.rule(
  'a Standard Schema validator, such as one from Zod, Valibot or ArkType',
  (schema) => (isObject(schema) || typeof schema === 'function') && '~standard' in schema,
);

export const isDestination = (value: unknown): value is Destination =>
  isObject(value) && (value.kind === 'queue' || value.kind === 'topic') && typeof value.name === 'string';

export const destinationRule = is.rule(
  'a name, or the result of queue() or topic()',
  (value) => typeof value === 'string' || isDestination(value),
);

export const DESTINATION_RULES = { schema: schemaRule, converter: converterRule, type: is.name };

function create<Input, Output>(
  kind: Destination['kind'],
  name: string,
  options: DestinationOptions<Input, Output> | undefined,
): Destination<Input, Output> {
  checkValue(`The name of a ${kind}`, name, nameRule);
  if (options === undefined) return Object.freeze({ kind, name });
  if (schemaRule.test(options)) throw invalidArgument(`${kind}() takes a schema as an option: { schema }.`);
  checkOptions(`${kind}()`, options, DESTINATION_RULES);
  return Object.freeze({ kind, name, ...options });
}

/** A destination where each message goes to one consumer. */
export function queue<Input = unknown, Output = Input>(
  name: string,
  options?: DestinationOptions<Input, Output> & NoSchema,
): Destination<Input, Output> {
  return create('queue', name, options);
}

/** A destination where each message goes to every subscription. */
export function topic<Input = unknown, Output = Input>(
  name: string,
  options?: DestinationOptions<Input, Output> & NoSchema,
): Destination<Input, Output> {
  return create('topic', name, options);
}

/** The part of a destination that a broker knows, which excludes its schema, converter and type. */
export function addressOf({ kind, name, temporary }: Destination): Destination {
  return Object.freeze(temporary ? { kind, name, temporary } : { kind, name });
}

function qualifierOf({ temporary, members }: Destination): string {
  if (members !== undefined) return 'composite ';
  return temporary ? 'temporary ' : '';
}

export const destinationKey = (destination: Destination): string =>
  `${qualifierOf(destination)}${destination.kind}:${destination.name}`;

export const describeDestination = (destination: Destination): string =>
  `${qualifierOf(destination)}${destination.kind} ${quote(destination.name)}`;

/** The destinations that a send to this one reaches. */
export const membersOf = (destination: Destination): readonly Destination[] => destination.members ?? [destination];
