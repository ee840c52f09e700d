import { invalidArgument } from './errors.js';
import { getOwn, isObject, isRecord } from './objects.js';
import { didYouMean } from './suggestions.js';
import { describeValue, quote } from './text.js';

/** What a value must be, as a test and in words. */
export interface Rule {
  readonly expected: string;
  readonly test: (value: unknown) => boolean;
  /** The value is one of a few words, so an error may show it without revealing a secret. */
  readonly isChoice?: true;
  /** Further sentences about a value that fails the test, each with a leading space. */
  readonly hint?: (value: unknown) => string;
}

export type Rules<Options> = Readonly<Record<keyof Options, Rule>>;

/** The longest wait that a Node.js timer can hold. */
export const MAX_TIMER_DELAY = 2 ** 31 - 1;

const rule = (expected: string, test: Rule['test']): Rule => ({ expected, test });
const between = (value: unknown, min: number, max: number) => typeof value === 'number' && value >= min && value <= max;

export const is = {
  rule,
  /** The rule for an option that only jmskit passes, and that no error lists. */
  internal: rule('anything', () => true),
  boolean: rule('true or false', (value) => typeof value === 'boolean'),
  string: rule('a string of valid Unicode', (value) => typeof value === 'string' && value.isWellFormed()),
  name: rule(
    'a non-empty string without control characters',
    (value) => typeof value === 'string' && /^[^\p{Cc}\p{Cs}]+$/u.test(value),
  ),
  function: rule('a function', (value) => typeof value === 'function'),
  record: rule('a plain object', isRecord),
  signal: rule('an AbortSignal', (value) => isObject(value) && typeof value.aborted === 'boolean'),
  delay: rule(`a number of milliseconds from 0 to ${MAX_TIMER_DELAY}`, (value) => between(value, 0, MAX_TIMER_DELAY)),
  timeout: rule(
    `a number of milliseconds from 0 to ${MAX_TIMER_DELAY}, or Infinity`,
    (value) => value === Infinity || between(value, 0, MAX_TIMER_DELAY),
  ),
  integer: (min: number, max = Number.MAX_SAFE_INTEGER): Rule =>
    rule(
      max === Number.MAX_SAFE_INTEGER ? `a whole number, ${min} or more` : `a whole number from ${min} to ${max}`,
      (value) => Number.isInteger(value) && between(value, min, max),
    ),
  count: rule(
    'a whole number, 1 or more, or Infinity',
    (value) => value === Infinity || (Number.isInteger(value) && between(value, 1, Infinity)),
  ),
  oneOf: (...choices: readonly string[]): Rule => ({
    ...rule(choices.map(quote).join(' or '), (value) => typeof value === 'string' && choices.includes(value)),
    isChoice: true,
    hint: (value) => (typeof value === 'string' ? didYouMean(value, choices) : ''),
  }),
  objectWith: (...methods: readonly string[]): Rule =>
    rule(
      `an object with ${methods.map((method) => `${method}()`).join(' and ')}`,
      (value) => isObject(value) && methods.every((method) => typeof value[method] === 'function'),
    ),
};

export function checkValue(what: string, value: unknown, { expected, test, isChoice, hint }: Rule): void {
  if (test(value)) return;
  const found = isChoice && typeof value === 'string' ? quote(value) : describeValue(value);
  throw invalidArgument(`${what} must be ${expected}, but is ${found}.${hint?.(value) ?? ''}`);
}

/** Refuses unknown and ill-typed options. An option set to undefined counts as absent. */
export function checkOptions(call: string, options: unknown, rules: Readonly<Record<string, Rule>>): void {
  if (options === undefined) return;
  if (!isRecord(options)) throw invalidArgument(`${call} takes an options object, not ${describeValue(options)}.`);
  for (const name in options) {
    const value = options[name];
    if (value === undefined) continue;
    const known = getOwn(rules, name);
    if (known === undefined) {
      const listed = Object.keys(rules).filter((option) => rules[option] !== is.internal);
      const problem = `${call} has no option ${quote(name)}.${didYouMean(name, listed)}`;
      throw invalidArgument(`${problem} Its options are ${listed.join(', ')}.`);
    }
    if (!known.test(value)) checkValue(`The option '${name}' of ${call}`, value, known);
  }
}
