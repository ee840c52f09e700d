import type { Message } from '../message.js';
import type { Value } from './identifiers.js';
import { calculate, compareNumbers, isNumeric, type ArithmeticOperator, type ComparisonOperator } from './numeric.js';

/** Evaluates an expression for a message. The functions below build one for each operator, in three-valued logic. */
export type Evaluator = (message: Message) => Value;

/**
 * Evaluates AND, which a false operand decides, or OR, which a true operand decides. If no operand has the `deciding`
 * value, an unknown operand makes the result unknown.
 */
export function junction(deciding: boolean, operands: readonly Evaluator[]): Evaluator {
  return (message) => {
    let result: boolean | null = !deciding;
    for (const operand of operands) {
      const value = operand(message);
      if (value === deciding) return deciding;
      if (typeof value !== 'boolean') result = null;
    }
    return result;
  };
}

export function not(operand: Evaluator): Evaluator {
  return (message) => {
    const value = operand(message);
    return typeof value === 'boolean' ? !value : null;
  };
}

/**
 * A comparison with NULL is unknown. Otherwise a comparison of unlike types is false, whatever the operator, and so is
 * the ordering of two strings or two booleans (JMS specification, section 3.8.1.1).
 */
export function comparison(operator: ComparisonOperator, left: Evaluator, right: Evaluator): Evaluator {
  return (message) => {
    const a = left(message);
    const b = right(message);
    if (a === null || b === null) return null;
    if (isNumeric(a) && isNumeric(b)) return compareNumbers(operator, a, b);
    if (typeof a !== typeof b) return false;
    return operator === '=' ? a === b : operator === '<>' && a !== b;
  };
}

/**
 * Evaluates a chain of operations in one loop, so that a long chain cannot overflow the stack. An operand that is NULL or
 * not a number makes the result unknown.
 */
export function arithmetic(first: Evaluator, steps: readonly (readonly [ArithmeticOperator, Evaluator])[]): Evaluator {
  return (message) => {
    let result = first(message);
    for (const [operator, operand] of steps) {
      const value = operand(message);
      if (!isNumeric(result) || !isNumeric(value)) return null;
      result = calculate(operator, result, value);
    }
    return result;
  };
}

/**
 * Evaluates IN or LIKE. NOT IN and NOT LIKE are comparison operators of their own, so they too are false for a value
 * that is not a string. They are the negation of IN and LIKE only for a string or NULL.
 */
export function stringTest(operand: Evaluator, test: (value: string) => boolean, negated: boolean): Evaluator {
  return (message) => {
    const value = operand(message);
    return value === null ? null : typeof value === 'string' && test(value) !== negated;
  };
}
