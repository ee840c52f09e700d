import { isObject } from '../../support/objects.js';
import { toPlainJson } from '../stored-json.js';
import { accessorsOf, type ColumnSelection } from './columns.js';

interface CsvFormatOptions<Item> {
  readonly columns?: ColumnSelection<Item>;
  readonly delimiter?: string;
  readonly escapeFormulas?: boolean;
}

/** Spreadsheets also take the full-width forms of these characters, and pass over white space before them. */
const FORMULA = /^\s*[-+=@\uff0d\uff0b\uff1d\uff20]/;
const DECIMAL = /^[-+](?:\d+(?:[.,]\d+)*|[.,]\d+)(?:e[-+]?\d+)?$/i;

/** The header of a CSV file, and a function that gives the line of an item. */
export function csvFormat<Item>({ columns, delimiter = ',', escapeFormulas = true }: CsvFormatOptions<Item>) {
  const accessors = accessorsOf(columns, 'fileWriter()');
  function cellOf(value: unknown): string {
    const plain = textOf(value);
    const isFormula = escapeFormulas && typeof value !== 'number' && FORMULA.test(plain) && !DECIMAL.test(plain);
    const text = isFormula ? `'${plain}` : plain;
    return text.includes(delimiter) || /["\r\n]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }
  const row = (values: readonly unknown[]) => values.map(cellOf).join(delimiter);
  return {
    header: `${row(accessors.map(([name]) => name))}\n`,
    line: (item: Item) => row(accessors.map(([, valueOf]) => valueOf(item))),
  };
}

function textOf(value: unknown): string {
  if (typeof value === 'string') return value;
  const plain: unknown = JSON.parse(toPlainJson(value));
  return isObject(plain) ? JSON.stringify(plain) : String((plain as string | number | boolean | null) ?? '');
}
