import { Float } from './numeric.js';
import { tokenize, type Token } from './tokens.js';

/** A name compared with a number or a boolean. A name alone is compared with TRUE. */
export interface Comparison {
  readonly operator: string;
  readonly value: number | bigint | boolean;
}

/** One of the parts that AND, OR and NOT join. */
export type Condition = { readonly tokens: readonly Token[] } & (
  | { readonly form: 'comparison'; readonly name: string; readonly allOf: Comparison[]; readonly negated: boolean }
  /** A name with IN, LIKE or IS NULL, or compared with a string. */
  | { readonly form: 'textual'; readonly name: string }
  | { readonly form: 'other' }
);

const MIRRORED: Readonly<Record<string, string>> = { '<': '>', '<=': '>=', '>': '<', '>=': '<=' };

/** Replaces each condition of a valid selector, and keeps what joins them. */
export function replaceConditions(selector: string, replace: (condition: Condition) => string): string {
  const words: string[] = [];
  let run: Token[] = [];
  const tokens = tokenize(selector);
  for (const [index, token] of tokens.entries()) {
    if (!joins(token, run, tokens[index + 1])) {
      run.push(token);
      continue;
    }
    const { before, inner, after } = withoutGrouping(run);
    words.push('('.repeat(before), inner.length > 0 ? replace(classify(inner)) : '', ')'.repeat(after), token.text);
    run = [];
  }
  return words.filter(Boolean).join(' ');
}

function joins({ kind, text }: Token, run: readonly Token[], next: Token | undefined): boolean {
  if (text === 'NOT') return !['BETWEEN', 'IN', 'LIKE', 'NULL'].includes(next?.text ?? '');
  if (text === 'AND') return run.findLast((token) => /^(?:BETWEEN|AND)$/.test(token.text))?.text !== 'BETWEEN';
  return text === 'OR' || kind === 'end';
}

/** Takes off the parentheses that belong to the logic around a condition. */
function withoutGrouping(run: readonly Token[]) {
  const partners = new Map<number, number>();
  const open: number[] = [];
  for (const [index, { text }] of run.entries()) {
    if (text === '(') open.push(index);
    const opener = text === ')' ? open.pop() : undefined;
    if (opener !== undefined) partners.set(opener, index).set(index, opener);
  }
  let start = 0;
  let end = run.length;
  while (run[start]?.text === '(' && !partners.has(start)) start++;
  while (end > start && run[end - 1]?.text === ')' && !partners.has(end - 1)) end--;
  while (start < end && partners.get(start) === end - 1) [start, end] = [start + 1, end - 1];
  return { before: start, inner: run.slice(start, end), after: run.length - end };
}

function classify(tokens: readonly Token[]): Condition {
  const shape = tokens.map(shapeOf).join(' ');
  const name = tokens.find(({ kind }) => kind === 'identifier')?.text ?? '';
  if (/^(?:name (?:NOT )?(?:IN|LIKE|IS) [^a-z]*(?:text[^a-z]*)*|name (?:=|<>) text|text (?:=|<>) name)$/.test(shape)) {
    return { form: 'textual', name, tokens };
  }
  const [first = true, second = first] = literalsIn(tokens);
  const compare = (allOf: Comparison[]): Condition => {
    return { form: 'comparison', name, allOf, negated: shape.includes('NOT'), tokens };
  };
  const unsigned = shape.replaceAll(/(?<=^|[<=>] |BETWEEN |AND )[+-] (?=value)/g, '');
  if (unsigned === 'name') return compare([{ operator: '=', value: true }]);
  if (/^name (?:NOT )?BETWEEN value AND value$/.test(unsigned)) {
    return compare([
      { operator: '>=', value: first },
      { operator: '<=', value: second },
    ]);
  }
  const [, operator, mirrored] = /^(?:name ([<=>]+) value|value ([<=>]+) name)$/.exec(unsigned) ?? [];
  const found = operator ?? MIRRORED[mirrored ?? ''] ?? mirrored;
  return found === undefined ? { form: 'other', tokens } : compare([{ operator: found, value: first }]);
}

function shapeOf({ kind, text }: Token): string {
  if (kind === 'number' || text === 'TRUE' || text === 'FALSE') return 'value';
  if (kind === 'identifier') return 'name';
  return kind === 'string' ? 'text' : text;
}

function literalsIn(tokens: readonly Token[]): Comparison['value'][] {
  return tokens.flatMap((token, index): Comparison['value'][] => {
    if (token.kind !== 'number') return shapeOf(token) === 'value' ? [token.text === 'TRUE'] : [];
    const value = token.value instanceof Float ? token.value.value : token.value;
    return [tokens[index - 1]?.text === '-' ? -value : value];
  });
}
