import { replaceConditions, type Comparison, type Condition } from '../message/selector/conditions.js';
import { rewriteSelector, type SelectorDialect } from '../message/selector/rewrite.js';
import { selectorLiteral, type Token } from '../message/selector/tokens.js';
import { narrowLong } from '../message/values.js';
import { UnsupportedFeatureError } from '../support/errors.js';
import { quote } from '../support/text.js';
import { MESSAGE_ID_PROPERTY } from './envelope.js';
import { toText } from './text-values.js';

/** A property of the stored message that may hold the value of a selector's identifier. */
export interface SelectorField {
  readonly name: string;
  /**
   * Encodes a string as the field stores it. This is set only for a field that always holds text. `special` lists the
   * wildcard and escape characters of a LIKE pattern, which must not be encoded.
   */
  readonly encode?: (text: string, special?: string) => string;
}

export interface TextSelectorDialect extends SelectorDialect {
  readonly broker: string;
  /** Whether the broker reads a string as a number or boolean when it is compared with one. */
  readonly convertsStrings: boolean;
  /** Whether the broker treats a comparison with a missing property as true or false, and not as unknown. */
  readonly lacksUnknown?: boolean;
  /** The fields that may hold a property or a textual header. The first field that is set on a message is used. */
  fieldsOf(name: string): readonly SelectorField[];
}

/** The broker stores these headers natively, with their types. */
const TYPED_HEADERS = ['JMSPriority', 'JMSTimestamp', 'JMSExpiration', 'JMSDeliveryMode', 'JMSXDeliveryCount'];

const textOf = (tokens: readonly Token[]) => tokens.map(({ text }) => text).join(' ');

/**
 * Translates a selector for a broker that stores jmskit's properties as text, and those of a Java sender with their
 * types. A condition that would silently fail to match the text is refused.
 */
export function selectorOverText(selector: string, dialect: TextSelectorDialect): string {
  const translated = replaceConditions(selector, (condition, isUnderNot) => {
    const names = condition.tokens.filter(({ kind }) => kind === 'identifier');
    if (names.every(({ text }) => TYPED_HEADERS.includes(text))) return textOf(condition.tokens);
    if (condition.form === 'other') {
      throw refusal(condition, dialect, 'Compare each property with a constant, without arithmetic.');
    }
    return dialect
      .fieldsOf(condition.name)
      .map((field, index, { length }) => {
        const test = testOf(condition, field, dialect);
        // The earlier fields are tested only if they are set.
        const needsGuard = index === length - 1 && dialect.lacksUnknown && !isNullTest(condition);
        return { name: field.name, test: needsGuard ? guardAgainstNull(field.name, test, isUnderNot) : test };
      })
      .reduceRight((otherwise, { name, test }) => ({
        name,
        test: `((${name} IS NOT NULL AND ${test}) OR (${name} IS NULL AND ${otherwise.test}))`,
      })).test;
  });
  return rewriteSelector(translated, dialect);
}

const isNullTest = ({ tokens }: Condition) => tokens.some(({ text }) => text === 'IS');

/**
 * Without an unknown value, `a <> 'x'` and `NOT (a = 'x')` would match a message without the property. For such a
 * message, the guarded test has the value that cannot help the selector to match.
 */
const guardAgainstNull = (name: string, test: string, isUnderNot: boolean) =>
  isUnderNot ? `(${name} IS NULL OR ${test})` : `(${name} IS NOT NULL AND ${test})`;

function testOf(condition: Condition, field: SelectorField, dialect: TextSelectorDialect): string {
  if (condition.form !== 'comparison') return textualTest(condition.tokens, field);
  const tests = condition.allOf.map((comparison) => {
    if (dialect.convertsStrings) return `${field.name} ${comparison.operator} ${convertingLiteral(comparison)}`;
    if (!['=', '<>'].includes(comparison.operator)) {
      throw refusal(condition, dialect, 'Use = or <>, or have the sender set a property that names the range.');
    }
    if (comparison.operator === '=') return equalityTest(field, comparison);
    // Negating the equality would also match a value that is not a boolean.
    if (typeof comparison.value === 'boolean') return equalityTest(field, { operator: '=', value: !comparison.value });
    return `NOT ${equalityTest(field, comparison)}`;
  });
  // This NOT BETWEEN also matches a value that is not a number. Its text has to stay as it is, because ActiveMQ Classic
  // discards the messages of a durable subscription whose selector changes.
  return condition.negated ? `(NOT (${tests.join(' AND ')}))` : `(${tests.join(' AND ')})`;
}

/**
 * HornetQ abandons the whole selector when it compares a string with a value of another type, unless a number is the
 * left operand. No operand order helps for booleans, so their test depends on whether jmskit sent the message.
 */
function equalityTest({ name, encode }: SelectorField, comparison: Comparison): string {
  const asText = `${name} = ${selectorLiteral(toText(comparison.value))}`;
  const typed = `${exactLiteral(comparison)} = ${name}`;
  if (encode !== undefined) return `(${asText})`;
  if (typeof comparison.value !== 'boolean') return `(${typed} OR ${asText})`;
  return `((${MESSAGE_ID_PROPERTY} IS NOT NULL AND ${asText}) OR (${MESSAGE_ID_PROPERTY} IS NULL AND ${typed}))`;
}

function textualTest(tokens: readonly Token[], { name, encode = (text) => text }: SelectorField): string {
  const last = tokens.at(-1);
  const escape = last?.kind === 'string' && tokens.at(-2)?.text === 'ESCAPE' ? last : undefined;
  const special = tokens.some(({ text }) => text === 'LIKE') ? `%_${escape?.value ?? ''}` : undefined;
  const words = tokens.map((token) => {
    if (token.kind === 'identifier') return name;
    return token.kind === 'string' && token !== escape ? selectorLiteral(encode(token.value, special)) : token.text;
  });
  return words.join(' ');
}

const exactLiteral = ({ value }: Comparison) => (typeof value === 'number' ? `${value}d` : String(value));

/** The broker parses the text as the literal's type, so an integer literal would not match the text '2.5'. */
const convertingLiteral = ({ operator, value }: Comparison) =>
  exactLiteral({ operator, value: typeof value === 'bigint' ? narrowLong(value) : value });

const refusal = ({ tokens }: Condition, { broker }: TextSelectorDialect, alternative: string) =>
  new UnsupportedFeatureError(
    broker,
    `the selector ${quote(textOf(tokens))}, as properties travel as text`,
    alternative,
  );
