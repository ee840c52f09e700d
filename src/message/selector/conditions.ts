import { Float } from './numeric.js';
import { tokenize, type Token } from './tokens.js';

/** The comparison of an identifier with a number or a boolean. An identifier on its own is compared with TRUE. */
export interface Comparison {
  readonly operator: string;
  readonly value: number | bigint | boolean;
}

/** An operand of AND, OR or NOT that contains none of these logical operators itself. */
export type Condition = { readonly tokens: readonly Token[] } & (
  | { readonly form: 'comparison'; readonly name: string; readonly allOf: Comparison[]; readonly negated: boolean }
  /** An identifier that is tested with IN, LIKE or IS NULL, or compared with a string. */
  | { readonly form: 'textual'; readonly name: string }
  | { readonly form: 'other' }
);

const MIRRORED: Readonly<Record<string, string>> = { '<': '>', '<=': '>=', '>': '<', '>=': '<=' };

/**
 * Replaces each condition of a valid selector, and keeps the logical operators and parentheses around them. `isUnderNot`
 * tells whether an odd number of NOT operators applies to the condition.
 */
export function replaceConditions(
  selector: string,
  replace: (condition: Condition, isUnderNot: boolean) => string,
): string {
  const words: string[] = [];
  let pending: Token[] = [];
  // For each open parenthesis, whether it is under an odd number of NOT operators.
  const groups: boolean[] = [];
  let isUnderNot = false;
  const tokens = tokenize(selector);
  for (const [index, token] of tokens.entries()) {
    if (!endsCondition(token, pending, tokens[index + 1])) {
      pending.push(token);
      continue;
    }
    const { before, inner, after } = withoutGrouping(pending);
    const replaced = inner.length > 0 ? replace(classify(inner), isUnderNot) : '';
    words.push('('.repeat(before), replaced, ')'.repeat(after), token.text);
    for (const { text } of pending) {
      if (text === '(') groups.push(isUnderNot);
      else if (text === ')') groups.pop();
    }
    isUnderNot = token.text === 'NOT' ? !isUnderNot : groups.at(-1) === true;
    pending = [];
  }
  return words.filter(Boolean).join(' ');
}

function endsCondition({ kind, text }: Token, pending: readonly Token[], next: Token | undefined): boolean {
  if (text === 'NOT') return !['BETWEEN', 'IN', 'LIKE', 'NULL'].includes(next?.text ?? '');
  if (text === 'AND') return pending.findLast((token) => /^(?:BETWEEN|AND)$/.test(token.text))?.text !== 'BETWEEN';
  return text === 'OR' || kind === 'end';
}

/** Strips the parentheses that belong to the logic around a condition, and counts them. */
function withoutGrouping(pending: readonly Token[]) {
  const partners = new Map<number, number>();
  const open: number[] = [];
  for (const [index, { text }] of pending.entries()) {
    if (text === '(') open.push(index);
    const opener = text === ')' ? open.pop() : undefined;
    if (opener !== undefined) partners.set(opener, index).set(index, opener);
  }
  let start = 0;
  let end = pending.length;
  while (pending[start]?.text === '(' && !partners.has(start)) start++;
  while (end > start && pending[end - 1]?.text === ')' && !partners.has(end - 1)) end--;
  while (start < end && partners.get(start) === end - 1) {
    start++;
    end--;
  }
  return { before: start, inner: pending.slice(start, end), after: pending.length - end };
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
