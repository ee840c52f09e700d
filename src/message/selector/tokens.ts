import { InvalidSelectorError } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { readNumber } from './number-literal.js';
import type { Numeric } from './numeric.js';

const MAX_SELECTOR_LENGTH = 65_536;

export type Token = { readonly position: number; readonly text: string } & (
  | { readonly kind: 'identifier' | 'keyword' | 'symbol' | 'end' }
  | { readonly kind: 'string'; readonly value: string }
  | { readonly kind: 'number'; readonly value: Numeric }
);

const KEYWORD = /^(?:null|true|false|not|and|or|between|like|in|is|escape)$/i;
const SPACE = /[ \t\f\r\n]*/y;
const SYMBOL = /<>|<=|>=|[=<>+\-*/(),]/y;
const NUMBER_START = /\.?\d/y;
// This is Java's rule for identifiers, which also allows currency signs and connecting punctuation.
const WORD = /[\p{L}\p{Nl}\p{Sc}\p{Pc}][\p{L}\p{Nl}\p{Sc}\p{Pc}\p{Nd}\p{Mn}\p{Mc}]*/uy;

const HINTS: Readonly<Record<string, string>> = {
  '"': '; strings take single quotes',
  '!': '; write <> or NOT',
  '&': '; write AND',
  '|': '; write OR',
};

/** Splits a selector into tokens. The last is always `end`, and keywords are in upper case. */
export function tokenize(source: string): Token[] {
  if (source.length > MAX_SELECTOR_LENGTH) {
    throw new InvalidSelectorError(
      `it is longer than the limit of ${MAX_SELECTOR_LENGTH} characters`,
      MAX_SELECTOR_LENGTH,
    );
  }
  const tokens: Token[] = [];
  for (let position = 0; ;) {
    position += matchAt(SPACE, source, position)?.length ?? 0;
    const token = readToken(source, position);
    tokens.push(token);
    if (token.kind === 'end') return tokens;
    position += token.text.length;
  }
}

function matchAt(pattern: RegExp, source: string, position: number): string | undefined {
  pattern.lastIndex = position;
  return pattern.exec(source)?.[0];
}

function readToken(source: string, position: number): Token {
  if (position === source.length) return { kind: 'end', text: '', position };
  if (source[position] === "'") return readString(source, position);
  if (matchAt(NUMBER_START, source, position)) return { kind: 'number', position, ...readNumber(source, position) };
  const word = matchAt(WORD, source, position);
  if (word !== undefined) {
    return KEYWORD.test(word)
      ? { kind: 'keyword', text: word.toUpperCase(), position }
      : { kind: 'identifier', text: word, position };
  }
  const symbol = matchAt(SYMBOL, source, position);
  if (symbol !== undefined) return { kind: 'symbol', text: symbol, position };
  const [character = ''] = source.slice(position, position + 2);
  throw new InvalidSelectorError(`unexpected character ${quote(character)}${HINTS[character] ?? ''}`, position);
}

function readString(source: string, position: number): Token {
  let end = source.indexOf("'", position + 1);
  while (end !== -1 && source[end + 1] === "'") end = source.indexOf("'", end + 2);
  if (end === -1) throw new InvalidSelectorError('this string has no closing quote', position);
  const text = source.slice(position, end + 1);
  return { kind: 'string', text, position, value: text.slice(1, -1).replaceAll("''", "'") };
}

/** Quotes any text as a string literal of a selector. */
export const selectorLiteral = (text: string): string => `'${text.replaceAll("'", "''")}'`;
