import { InvalidSelectorError } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { arithmetic, comparison, junction, not, stringTest, type Evaluator } from './evaluate.js';
import { identifierNamed, type StaticType, type Value } from './identifiers.js';
import { compileLike } from './like.js';
import { LONG_LIMIT } from './number-literal.js';
import type { ArithmeticOperator, ComparisonOperator } from './numeric.js';
import { tokenize, type Token } from './tokens.js';

const MAX_NESTING = 100;

interface Expression {
  readonly type: StaticType;
  readonly position: number;
  readonly evaluate: Evaluator;
  readonly isIdentifier?: boolean;
}

const TYPE_NAMES = { string: 'a string', number: 'a number', boolean: 'a condition' };

function fail(problem: string, at: { position: number }): never {
  throw new InvalidSelectorError(problem, at.position);
}

function asType(expected: keyof typeof TYPE_NAMES, expression: Expression): Evaluator {
  const { type } = expression;
  if (type !== 'any' && type !== expected)
    fail(`expected ${TYPE_NAMES[expected]}, found ${TYPE_NAMES[type]}`, expression);
  return expression.evaluate;
}

const condition = ({ position }: { position: number }, evaluate: Evaluator): Expression => ({
  type: 'boolean',
  position,
  evaluate,
});

const constant = ({ position }: Token, type: StaticType, value: Value): Expression => ({
  type,
  position,
  evaluate: () => value,
});

/** Parses and type-checks a selector by recursive descent, one method for each level of precedence. */
export class Parser {
  /** The tokens that are still to be read, in reverse order, so that `pop()` returns the next one. */
  readonly #upcoming: Token[];
  #token: Token;
  #depth = 0;

  constructor(source: string) {
    this.#upcoming = tokenize(source).reverse();
    this.#token = this.#upcoming.pop() as Token;
  }

  selector(): Evaluator {
    if (this.#atEnd()) return () => true;
    const expression = this.#or();
    if (!this.#atEnd()) this.#unexpected('an operator or the end');
    return asType('boolean', expression);
  }

  #or(): Expression {
    return this.#junction('OR', () => this.#junction('AND', () => this.#not()));
  }

  #junction(keyword: 'AND' | 'OR', operand: () => Expression): Expression {
    const first = operand();
    if (this.#token.text !== keyword) return first;
    const operands = [asType('boolean', first)];
    while (this.#accept(keyword)) operands.push(asType('boolean', operand()));
    return condition(first, junction(keyword === 'OR', operands));
  }

  #not(): Expression {
    const keyword = this.#accept('NOT');
    if (!keyword) return this.#equality();
    const operand = this.#nested(keyword, () => this.#not());
    return condition(keyword, not(asType('boolean', operand)));
  }

  #equality(): Expression {
    const left = this.#predicate();
    const operator = this.#accept('=', '<>');
    if (!operator) return left;
    const right = this.#predicate();
    if (left.type !== 'any') asType(left.type, right);
    return condition(left, comparison(operator.text as ComparisonOperator, left.evaluate, right.evaluate));
  }

  #predicate(): Expression {
    const left = this.#sum();
    const order = this.#accept('<', '<=', '>', '>=');
    if (order) {
      const operator = order.text as ComparisonOperator;
      return condition(left, comparison(operator, asType('number', left), asType('number', this.#sum())));
    }
    if (this.#accept('IS')) return condition(left, this.#isNull(left));
    const negated = this.#accept('NOT') !== undefined;
    if (this.#accept('BETWEEN')) return condition(left, this.#between(asType('number', left), negated));
    const keyword = this.#accept('IN', 'LIKE');
    if (!keyword) return negated ? this.#unexpected('BETWEEN, IN or LIKE') : left;
    if (!left.isIdentifier) fail(`${keyword.text} applies to the name of a property or header`, left);
    const operand = asType('string', left);
    return condition(left, stringTest(operand, keyword.text === 'IN' ? this.#in() : this.#like(), negated));
  }

  #isNull(operand: Expression): Evaluator {
    if (!operand.isIdentifier) fail('IS NULL applies to the name of a property or header', operand);
    const negated = this.#accept('NOT') !== undefined;
    this.#expect('NULL');
    return (message) => (operand.evaluate(message) === null) !== negated;
  }

  #between(value: Evaluator, negated: boolean): Evaluator {
    const low = asType('number', this.#sum());
    this.#expect('AND');
    const high = asType('number', this.#sum());
    return negated
      ? junction(true, [comparison('<', value, low), comparison('>', value, high)])
      : junction(false, [comparison('>=', value, low), comparison('<=', value, high)]);
  }

  #in(): (value: string) => boolean {
    const members = new Set<string>();
    this.#expect('(');
    do members.add(this.#string());
    while (this.#accept(','));
    this.#expect(')');
    return (value) => members.has(value);
  }

  #like(): (value: string) => boolean {
    const patternToken = this.#token;
    const pattern = this.#string();
    let escape: string | undefined;
    if (this.#accept('ESCAPE')) {
      const escapeToken = this.#token;
      escape = this.#string();
      if (Array.from(escape).length !== 1) fail('ESCAPE takes exactly one character', escapeToken);
    }
    return compileLike(pattern, escape, (problem) => fail(problem, patternToken));
  }

  #sum(): Expression {
    return this.#chain(['+', '-'], () => this.#chain(['*', '/'], () => this.#signed()));
  }

  #chain(operators: ArithmeticOperator[], operand: () => Expression): Expression {
    const first = operand();
    const steps: [ArithmeticOperator, Evaluator][] = [];
    for (let token = this.#accept(...operators); token !== undefined; token = this.#accept(...operators)) {
      asType('number', first);
      steps.push([token.text as ArithmeticOperator, asType('number', operand())]);
    }
    if (steps.length === 0) return first;
    return { type: 'number', position: first.position, evaluate: arithmetic(first.evaluate, steps) };
  }

  #signed(): Expression {
    const sign = this.#accept('+', '-');
    if (!sign) return this.#primary();
    if (sign.text === '-' && this.#token.kind === 'number' && this.#token.value === LONG_LIMIT) {
      this.#advance();
      return constant(sign, 'number', -LONG_LIMIT);
    }
    const operand = this.#nested(sign, () => this.#signed());
    const factor = sign.text === '-' ? -1n : 1n;
    const evaluate = arithmetic(asType('number', operand), [['*', () => factor]]);
    return { type: 'number', position: sign.position, evaluate };
  }

  #primary(): Expression {
    const token = this.#token;
    if (this.#accept('(')) {
      const inner = this.#nested(token, () => this.#or());
      this.#expect(')');
      return inner;
    }
    if (this.#accept('TRUE', 'FALSE')) return constant(token, 'boolean', token.text === 'TRUE');
    if (token.text === 'NULL') fail('NULL is not a value; write IS NULL or IS NOT NULL', token);
    if (token.kind === 'string' || token.kind === 'number') {
      if (token.value === LONG_LIMIT) fail(`${quote(token.text)} does not fit a Java long`, token);
      return constant(this.#advance(), token.kind, token.value);
    }
    if (token.kind !== 'identifier') this.#unexpected('a value or a name');
    const { type, read } = identifierNamed(token.text) ?? fail(`JMS does not allow ${token.text} in a selector`, token);
    return { type, position: this.#advance().position, evaluate: read, isIdentifier: true };
  }

  #string(): string {
    const token = this.#token;
    if (token.kind !== 'string') this.#unexpected('a string in single quotes');
    this.#advance();
    return token.value;
  }

  #nested(opening: Token, parse: () => Expression): Expression {
    this.#depth++;
    if (this.#depth > MAX_NESTING) fail(`it is nested deeper than the limit of ${MAX_NESTING} levels`, opening);
    const expression = parse();
    this.#depth--;
    return expression;
  }

  #atEnd(): boolean {
    return this.#token.kind === 'end';
  }

  #advance(): Token {
    const token = this.#token;
    this.#token = this.#upcoming.pop() ?? token;
    return token;
  }

  #accept(...texts: string[]): Token | undefined {
    return texts.includes(this.#token.text) ? this.#advance() : undefined;
  }

  #expect(text: string): void {
    if (!this.#accept(text)) this.#unexpected(quote(text));
  }

  #unexpected(expected: string): never {
    fail(`expected ${expected}, found ${this.#atEnd() ? 'the end' : quote(this.#token.text)}`, this.#token);
  }
}
