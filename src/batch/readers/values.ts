// Converts the text of a cell to its column's type. Text that could be read in two ways is refused.
import { is, type Rules } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { conversionError } from './text.js';

interface Values {
  text: string;
  integer: number;
  /** An exact decimal number, as in `-1234.50`. */
  decimal: string;
  /** An ISO date, as in `2026-01-31`. */
  date: string;
}

/** With `?`, an empty cell is null. */
export type ColumnType = keyof Values | `${keyof Values}?`;
export type ValueOf<Type> = Type extends `${infer Base extends keyof Values}?`
  ? Values[Base] | null
  : Type extends keyof Values
    ? Values[Type]
    : string;

export interface ValueOptions {
  /**
   * The decimal mark. By default it is a point, and ambiguous numbers are refused, so `12,50` and `1.234` need this
   * option.
   */
  readonly decimalMark?: '.' | ',';
  /** `DD`, `MM` and `YYYY` in their order, as in `DD.MM.YYYY`. Default `YYYY-MM-DD`. */
  readonly dateFormat?: string;
}

const DATE_PARTS = /YYYY|MM|DD/g;

export const VALUE_RULES: Rules<ValueOptions> = {
  decimalMark: is.oneOf('.', ','),
  dateFormat: is.rule(
    "DD, MM and YYYY with what stands between them, as in 'DD.MM.YYYY'",
    (value) =>
      typeof value === 'string' &&
      value.match(DATE_PARTS)?.sort().join() === 'DD,MM,YYYY' &&
      /^[-./ ]*$/.test(value.replace(DATE_PARTS, '')),
  ),
};

export const typeRule = is.oneOf(...['text', 'integer', 'decimal', 'date'].flatMap((type) => [type, `${type}?`]));

/** Returns the value, or a problem. */
type Parse = (text: string) => string | number | { readonly problem: string };

export function cellReader(column: string, type: ColumnType, options: ValueOptions): (text: string) => unknown {
  if (type === 'text') return (text) => text;
  const base = type.replace('?', '') as keyof Values;
  const parse = { text: () => (text: string) => text, integer: integers, decimal: decimals, date: dates }[base](
    options,
  );
  return (text) => {
    const trimmed = base === 'text' ? text : text.trim();
    if (trimmed === '' && type !== base) return null;
    if (trimmed === '') throw conversionError(`The column ${quote(column)} is empty.`);
    const value = parse(trimmed);
    if (typeof value !== 'object') return value;
    throw conversionError(`The column ${quote(column)} has ${quote(text)}, which ${value.problem}.`);
  };
}

/**
 * Matches a sign, digits that may be grouped, a fraction and an exponent. Groups of two digits are allowed, as written in India.
 */
const numberWith = (mark: string, other: string) =>
  new RegExp(
    `^([-+\u2212]?)(\\d*|[1-9]\\d{0,2}([${other} '\u2019\u00a0\u202f])(?:\\d{2,3}\\3)*\\d{3})(?:[${mark}](\\d*))?(?:[eE]([-+]?\\d{1,3}))?$`,
  );
const NUMBERS = { '.': numberWith('.', ','), ',': numberWith(',', '.') };
const PLAIN = /^-?(?:0|[1-9]\d*)(?:\.\d\d?)?$/;
const AMBIGUOUS = /^[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}$/;
/** A spreadsheet shows a number of twelve digits or more with at most six, and saves it as it shows it. */
const SHORTENED = /^[-+]?\d[.,]\d{4,5}E\+(?:1[1-9]|[2-9]\d)$/;

function decimals({ decimalMark }: ValueOptions): Parse {
  const mark = decimalMark ?? '.';
  const other = mark === ',' ? '.' : ',';
  return (text) => {
    if (mark === '.' && PLAIN.test(text)) return text;
    if (decimalMark === undefined && AMBIGUOUS.test(text))
      return { problem: "may be thousands or a fraction. Set 'decimalMark' to '.' or ','" };
    if (SHORTENED.test(text)) return { problem: 'a spreadsheet seems to have rounded. Export it with all its digits' };
    const [, sign, whole = '', , fraction = '', exponent = '0'] = NUMBERS[mark].exec(text) ?? [];
    if (whole + fraction !== '') {
      const digits = plainDigits(whole.replace(/\D/g, ''), fraction, Number(exponent));
      return `${sign && sign !== '+' ? '-' : ''}${digits}`;
    }
    const hasOtherMark = /\d/.test(text) && NUMBERS[other].test(text);
    return {
      problem: hasOtherMark
        ? `seems to have the decimal mark '${other}'. If so, set 'decimalMark' to that`
        : 'is no plain number',
    };
  };
}

/** Moves the decimal point by the exponent within the text, so that no digit is rounded. */
function plainDigits(whole: string, fraction: string, exponent: number): string {
  const point = whole.length + exponent;
  const digits = '0'.repeat(Math.max(0, -point)) + (whole + fraction).padEnd(point, '0');
  const before = digits.slice(0, Math.max(0, point)).replace(/^0+/, '') || '0';
  const after = digits.slice(Math.max(0, point));
  return after === '' ? before : `${before}.${after}`;
}

function integers(options: ValueOptions): Parse {
  const parse = decimals(options);
  return (text) => {
    const decimal = parse(text);
    if (typeof decimal !== 'string') return decimal;
    if (/\.\d*[1-9]/.test(decimal)) return { problem: 'is no whole number' };
    return Number.isSafeInteger(Number(decimal))
      ? Number(decimal)
      : { problem: "is too large to be exact. Make it a 'decimal'" };
  };
}

function dates({ dateFormat = 'YYYY-MM-DD' }: ValueOptions): Parse {
  const short = /[-./ ]/.test(dateFormat) ? '{1,2}' : '{2}';
  const source = dateFormat
    .replaceAll('.', '\\.')
    .replace(DATE_PARTS, (part) => `(?<${part}>\\d${part === 'YYYY' ? '{4}' : short})`);
  const pattern = new RegExp(`^${source}$`);
  return (text) => {
    const { YYYY, MM = '', DD = '' } = pattern.exec(text)?.groups ?? {};
    if (YYYY === undefined) return { problem: `is no date of the form ${dateFormat}. Set 'dateFormat' to the file's` };
    const date = `${YYYY}-${MM.padStart(2, '0')}-${DD.padStart(2, '0')}`;
    return new Date(date).getUTCDate() === Number(DD)
      ? date
      : { problem: `is no day of the calendar, read as ${dateFormat}` };
  };
}
