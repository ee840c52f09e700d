import { getOwn } from '../../support/objects.js';
import { LONG_LIMIT } from './number-literal.js';
import { Float, type Numeric } from './numeric.js';
import { tokenize, type Token } from './tokens.js';

export interface SelectorDialect {
  /** The broker's own names for JMS headers. */
  readonly identifiers?: Readonly<Record<string, string>>;
  /** The broker's own literals, with their quotes, for the values that JMSDeliveryMode is compared with. */
  readonly deliveryModes?: Readonly<Record<string, string>>;
}

/** Translates a valid selector for a broker. Numbers become plain decimals, as brokers know few of Java's forms. */
export function rewriteSelector(selector: string, { identifiers, deliveryModes }: SelectorDialect = {}): string {
  const tokens = tokenize(selector).slice(0, -1);
  const words = tokens.map((token, index) => {
    if (token.kind === 'number') return decimal(token.value);
    if (token.kind === 'identifier') return getOwn(identifiers, token.text) ?? token.text;
    const mode = getOwn(deliveryModes, token.text);
    return mode !== undefined && isComparedWithDeliveryMode(tokens, index) ? mode : token.text;
  });
  // Brokers parse the digits of the smallest long before they apply its sign, and the digits alone overflow a long.
  return words.map((word) => (word === String(LONG_LIMIT) ? `(${-LONG_LIMIT + 1n} - 1)` : word)).join(' ');
}

function decimal(value: Numeric): string {
  if (value === -LONG_LIMIT) return String(LONG_LIMIT);
  if (typeof value === 'bigint') return value < 0n ? `(${value})` : String(value);
  const text = String(value instanceof Float ? value.value : value);
  return /[.e]/.test(text) ? text.toUpperCase() : `${text}.0`;
}

function isComparedWithDeliveryMode(tokens: readonly Token[], index: number): boolean {
  const nearest = (step: number): string | undefined => {
    let at = index + step;
    while (tokens[at]?.kind === 'string' || /^(?:[(),=]|<>|NOT|IN|LIKE)$/.test(tokens[at]?.text ?? '')) at += step;
    return tokens[at]?.text;
  };
  return nearest(-1) === 'JMSDeliveryMode' || nearest(1) === 'JMSDeliveryMode';
}

export const identifiersIn = (selector: string): string[] =>
  tokenize(selector).flatMap(({ kind, text }) => (kind === 'identifier' ? [text] : []));
