import { invalidArgument } from '../support/errors.js';
import { defined } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { resolveDestination } from './destination-resolver.js';
import {
  DESTINATION_RULES,
  addressOf,
  describeDestination,
  destinationKey,
  membersOf,
  type Destination,
  type DestinationOptions,
} from './destination.js';

const listRule = is.rule('an array of at least one', (value) => Array.isArray(value) && value.length > 0);

/**
 * A composite destination of ActiveMQ Classic. A send reaches every member, and a listener receives from all of them.
 * A string is the name of a queue. The options default to those of the members.
 */
export function composite<Input = unknown, Output = Input>(
  destinations: readonly (Destination<Input, Output> | string)[],
  options?: DestinationOptions<Input, Output>,
): Destination<Input, Output> {
  checkValue('The destinations of composite()', destinations, listRule);
  checkOptions('composite()', options, DESTINATION_RULES);
  const given = destinations.map((each) => resolveDestination(each) as Destination<Input, Output>);
  const members = Object.freeze(given.flatMap(membersOf).map(addressOf));
  checkMembers(members);
  const kind = members.every((member) => member.kind === 'topic') ? 'topic' : 'queue';
  const name = members.map((member) => (member.kind === kind ? member.name : `topic://${member.name}`)).join(',');
  const schema = options?.schema ?? sharedOption(given, 'schema');
  const converter = options?.converter ?? sharedOption(given, 'converter');
  const type = options?.type ?? sharedOption(given, 'type');
  return Object.freeze({ kind, name, members, ...defined({ schema, converter, type }) });
}

function checkMembers(members: readonly Destination[]): void {
  const seen = new Set<string>();
  for (const member of members) {
    if (member.temporary) throw invalidArgument(`A composite cannot hold the ${describeDestination(member)}.`);
    if (seen.has(destinationKey(member)))
      throw invalidArgument(`composite() was given the ${describeDestination(member)} twice.`);
    seen.add(destinationKey(member));
  }
}

function sharedOption<Member extends Destination, Name extends keyof DestinationOptions>(
  members: readonly Member[],
  name: Name,
): Member[Name] | undefined {
  const [first, second] = new Set(members.map((member) => member[name]).filter((value) => value !== undefined));
  if (second === undefined) return first;
  throw invalidArgument(`The members of a composite differ in their ${name}. Give composite() the option '${name}'.`);
}
