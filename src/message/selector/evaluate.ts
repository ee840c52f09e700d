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

/** Values of unlike types compare as false whatever the operator, and so do strings and booleans put in order. */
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

/** Evaluates a chain of operations in one loop, so that a long chain cannot overflow the stack. */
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

export function stringTest(operand: Evaluator, test: (value: string) => boolean): Evaluator {
  return (message) => {
    const value = operand(message);
    return value === null ? null : typeof value === 'string' && test(value);
  };
}
