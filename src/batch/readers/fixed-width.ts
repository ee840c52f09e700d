import { invalidArgument } from '../../support/errors.js';
import { setOwn } from '../../support/objects.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { Reader } from '../steps/api.js';
import { headingKey } from './csv-layout.js';
import { FILE_RULES, fileReader, linesOf, type FileOptions } from './file-reader.js';
import { conversionError } from './text.js';
import { VALUE_RULES, cellReader, typeRule, type ColumnType, type ValueOf, type ValueOptions } from './values.js';

/** The character range of each column. Characters are counted from 1, and `to` is inclusive. */
type Columns = Readonly<Record<string, { readonly from: number; readonly to: number; readonly type?: ColumnType }>>;

/** The options of `fixedWidthReader()`. */
export interface FixedWidthOptions<Given extends Columns = Columns> extends FileOptions, ValueOptions {
  /** A column is `text` unless it has a `type`. */
  readonly columns: Given;
}

const COLUMN_RULES = { from: is.integer(1), to: is.integer(1), type: typeRule };

/**
 * Reads a file whose columns have fixed positions. A header with the columns' names is left out, with any title above
 * it.
 */
export function fixedWidthReader<const Given extends Columns>(
  file: string | URL,
  options: FixedWidthOptions<Given>,
): Reader<{ -readonly [Name in keyof Given]: ValueOf<Given[Name]['type']> }> {
  checkOptions('fixedWidthReader()', options, { ...FILE_RULES, ...VALUE_RULES, columns: is.record });
  const columns = Object.entries((options as Partial<FixedWidthOptions> | undefined)?.columns ?? {}).map(
    ([name, column]) => {
      checkValue(`The column ${quote(name)}`, column, is.record);
      checkOptions(`the column ${quote(name)}`, column, COLUMN_RULES);
      if (!(column.from <= column.to))
        throw invalidArgument(`The column ${quote(name)} needs a 'from', and a 'to' that is no less.`);
      return { name, ...column, read: cellReader(name, column.type ?? 'text', options) };
    },
  );
  if (columns.length === 0) throw invalidArgument("fixedWidthReader() needs 'columns'.");

  function cellsOf(text: string): string[] {
    const characters = /[\ud800-\udfff]/.test(text) ? Array.from(text) : undefined;
    return columns.map(({ from, to }) => (characters?.slice(from - 1, to).join('') ?? text.slice(from - 1, to)).trim());
  }

  const isHeader = (text: string) =>
    cellsOf(text).every((cell, index) => headingKey(cell) === headingKey(columns[index]?.name ?? ''));

  function read(text: string) {
    if (text.includes('\t')) throw conversionError('It has a tab, so the places of its columns cannot be told.');
    const record = {};
    const cells = cellsOf(text);
    columns.forEach((column, index) => setOwn(record, column.name, column.read(cells[index] as string)));
    return record as never;
  }

  return fileReader(file, options, async function* (blocks) {
    let isFirst = true;
    for await (const block of blocks) {
      const lines = linesOf(block);
      const start = isFirst ? lines.slice(0, 10).findIndex(({ text }) => isHeader(text)) + 1 : 0;
      isFirst = false;
      yield lines.slice(start).map(({ text, line }) => ({ line, text: text.trimEnd(), read: () => read(text) }));
    }
  });
}
