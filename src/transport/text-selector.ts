import { replaceConditions, type Comparison, type Condition } from '../message/selector/conditions.js';
import { rewriteSelector, type SelectorSpelling } from '../message/selector/rewrite.js';
import { selectorLiteral, type Token } from '../message/selector/tokens.js';
import { narrowLong } from '../message/values.js';
import { UnsupportedFeatureError } from '../support/errors.js';
import { quote } from '../support/text.js';
import { MESSAGE_ID_PROPERTY } from './envelope.js';
import { toText } from './text-values.js';

/** A property of the stored message that may hold the value of a name. */
export interface SelectorField {
  readonly name: string;
  /** Set where it always holds text, and says how that is written. `special` are the characters of a LIKE pattern, which have to stay. */
  readonly encode?: (text: string, special?: string) => string;
}

export interface TextSelectorDialect extends SelectorSpelling {
  readonly broker: string;
  /** Whether the broker reads a string as a number or boolean when it is compared with one. */
  readonly convertsStrings: boolean;
  /** Where a property or a textual header may be. The first that is set counts. */
  fieldsOf(name: string): readonly SelectorField[];
}

/** The broker holds these itself, with their types. */
const TYPED_HEADERS = ['JMSPriority', 'JMSTimestamp', 'JMSExpiration', 'JMSDeliveryMode', 'JMSXDeliveryCount'];

const textOf = (tokens: readonly Token[]) => tokens.map(({ text }) => text).join(' ');

/**
 * Spells a selector for a broker that holds our properties as text and a Java sender's with their types.
 * It refuses a condition that would silently miss the text.
 */
export function selectorOverText(selector: string, dialect: TextSelectorDialect): string {
  const spelled = replaceConditions(selector, (condition) => {
    const names = condition.tokens.filter(({ kind }) => kind === 'identifier');
    if (names.every(({ text }) => TYPED_HEADERS.includes(text))) return textOf(condition.tokens);
    if (condition.form === 'other') {
      throw refusal(condition, dialect, 'Compare each property with a constant, without arithmetic.');
    }
    return dialect
      .fieldsOf(condition.name)
      .map((field) => ({ name: field.name, test: testOf(condition, field, dialect) }))
      .reduceRight((otherwise, { name, test }) => ({
        name,
        test: `((${name} IS NOT NULL AND ${test}) OR (${name} IS NULL AND ${otherwise.test}))`,
      })).test;
  });
  return rewriteSelector(spelled, dialect);
}

function testOf(condition: Condition, field: SelectorField, dialect: TextSelectorDialect): string {
  if (condition.form !== 'comparison') return textualTest(condition.tokens, field);
  const tests = condition.allOf.map((comparison) => {
    if (dialect.convertsStrings) return `${field.name} ${comparison.operator} ${convertingLiteral(comparison)}`;
    if (!['=', '<>'].includes(comparison.operator)) {
      throw refusal(condition, dialect, 'Use = or <>, or have the sender set a property that names the range.');
    }
    const equal = equalityTest(field, comparison);
    return comparison.operator === '=' ? equal : `NOT ${equal}`;
  });
  return condition.negated ? `(NOT (${tests.join(' AND ')}))` : `(${tests.join(' AND ')})`;
}

/**
 * HornetQ gives up on a message where a string meets a value of another type, unless a number is on the left. For
 * booleans no order helps, so the test goes by whether the message is ours.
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

/** The broker parses the text as the literal's type, and an int would miss '2.5'. */
const convertingLiteral = ({ operator, value }: Comparison) =>
  exactLiteral({ operator, value: typeof value === 'bigint' ? narrowLong(value) : value });

const refusal = ({ tokens }: Condition, { broker }: TextSelectorDialect, alternative: string) =>
  new UnsupportedFeatureError(
    broker,
    `the selector ${quote(textOf(tokens))}, as properties travel as text`,
    alternative,
  );
