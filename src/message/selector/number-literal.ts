import { InvalidSelectorError } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { Float, type Numeric } from './numeric.js';

/** Matches everything that could belong to a literal, so that `12abc` is one bad number and not a number and a name. */
const EXTENT = /0x(?:p[+-]|[\w.])*|(?:e[+-]|[\w.])+/iy;
const MISPLACED_UNDERSCORE = { decimal: /(?<![\d_])_|_(?![\d_])/, hex: /(?<![\da-f_])_|_(?![\da-f_])/ };

const INTEGER = /^(0x[\da-f]+|0b[01]+|0[0-7]+|0|[1-9]\d*)l?$/;
const DECIMAL_FLOAT = /^(?=.*[.efd])(\d+(?:\.\d*)?|\.\d+)(e[+-]?\d+)?([fd]?)$/;
const HEX_FLOAT = /^0x(?=\.?[\da-f])([\da-f]*)(?:\.([\da-f]*))?p([+-]?\d+)([fd]?)$/;

/** The largest long plus one. The parser accepts this value only after a minus sign. */
export const LONG_LIMIT = 2n ** 63n;

/** Reads a numeric literal in any of Java's forms. */
export function readNumber(source: string, position: number): { text: string; value: Numeric } {
  EXTENT.lastIndex = position;
  const text = EXTENT.exec(source)?.[0] ?? '';
  const lower = text.toLowerCase();
  const fail = (problem: string): never => {
    throw new InvalidSelectorError(`${quote(text)} ${problem}`, position);
  };
  if (MISPLACED_UNDERSCORE[lower.startsWith('0x') ? 'hex' : 'decimal'].test(lower)) fail('is not a number');
  const plain = lower.replaceAll('_', '');
  const value = exact(plain, fail) ?? approximate(plain, fail) ?? fail('is not a number');
  return { text, value };
}

function exact(plain: string, fail: (problem: string) => never): bigint | undefined {
  const digits = INTEGER.exec(plain)?.[1];
  if (digits === undefined) return undefined;
  const value = BigInt(/^0\d/.test(digits) ? `0o${digits}` : digits);
  // Hexadecimal, octal and binary literals give a bit pattern, so they can denote negative numbers.
  const isDecimal = !digits.startsWith('0');
  if (value > (isDecimal ? LONG_LIMIT : 2n * LONG_LIMIT - 1n)) fail('does not fit a Java long');
  return isDecimal ? value : BigInt.asIntN(64, value);
}

function approximate(plain: string, fail: (problem: string) => never): Numeric | undefined {
  const parts = decimalFloat(plain) ?? hexFloat(plain);
  if (parts === undefined) return undefined;
  const isFloat = parts.suffix === 'f';
  const value = isFloat ? Math.fround(parts.value) : parts.value;
  const underflows = value === 0 && /[^0.]/.test(parts.digits);
  if (!Number.isFinite(value) || underflows) fail(`does not fit a Java ${isFloat ? 'float' : 'double'}`);
  return isFloat ? new Float(value) : value;
}

function decimalFloat(plain: string) {
  const [, digits, exponent = '', suffix] = DECIMAL_FLOAT.exec(plain) ?? [];
  return digits === undefined ? undefined : { digits, suffix, value: Number(digits + exponent) };
}

function hexFloat(plain: string) {
  const [, whole, fraction = '', exponent, suffix] = HEX_FLOAT.exec(plain) ?? [];
  if (whole === undefined) return undefined;
  const digits = whole + fraction;
  const mantissa = Number(BigInt(`0x${digits}`));
  // The mantissa is scaled in two steps, because the whole factor can be out of range when the result is not.
  const scale = Number(exponent) - 4 * fraction.length;
  const half = Math.trunc(scale / 2);
  return { digits, suffix, value: mantissa === 0 ? 0 : mantissa * 2 ** half * 2 ** (scale - half) };
}
