import { CsvError } from 'csv-parse/sync';
import { invalidArgument } from '../../support/errors.js';
import { getOwn, isRecord, setOwn } from '../../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { Reader } from '../steps/api.js';
import { findLayout, headingKey, parseRows, type Layout, type RequestedLayout } from './csv-layout.js';
import { FILE_RULES, fileReader, type FileOptions, type FileRecord } from './file-reader.js';
import { MAX_RECORD_LENGTH, conversionError, countOf, type Block } from './text.js';
import { VALUE_RULES, cellReader, typeRule, type ColumnType, type ValueOf, type ValueOptions } from './values.js';

type Columns = readonly string[] | Readonly<Record<string, ColumnType>>;

type RecordOf<Given extends Columns> = Given extends readonly (infer Name extends string)[]
  ? Record<Name, string>
  : { -readonly [Name in keyof Given]: ValueOf<Given[Name]> };

/** The options of `csvReader()`. */
export interface CsvOptions<Given extends Columns = Columns> extends FileOptions, ValueOptions {
  /**
   * The names of text columns, or a type for each name. Default: all in the header, as text, with names in camel case.
   */
  readonly columns?: Given;
  /** Whether the file has a header. Without one, its columns are `columns`, in that order. Default true. */
  readonly header?: boolean;
  /** Default: a comma, a semicolon, a tab or `|`, whichever the file has. */
  readonly delimiter?: string;
  /** The quote character, or false if quotes are plain text. Default `"`. */
  readonly quote?: string | false;
}

const isCharacter = (value: unknown) => typeof value === 'string' && /^[^\r\n]$/.test(value);

const RULES: Rules<CsvOptions> = {
  ...FILE_RULES,
  ...VALUE_RULES,
  columns: is.rule(
    'an array of names, or an object of types, with at least one',
    (value) =>
      (Array.isArray(value) ? value.every(is.name.test) : isRecord(value)) && Object.keys(value as object).length > 0,
  ),
  header: is.boolean,
  delimiter: is.rule('one character', isCharacter),
  quote: is.rule('one character, or false', (value) => value === false || isCharacter(value)),
};

/**
 * Reads a CSV file, and detects its encoding, delimiter and header. A row of the wrong width, or with a value that is
 * not of its column's type, counts as unreadable.
 */
export function csvReader<const Given extends Columns = readonly string[]>(
  file: string | URL,
  options: CsvOptions<Given> = {},
): Reader<RecordOf<Given>> {
  checkOptions('csvReader()', options, RULES);
  const { columns, header = true, delimiter, quote: quoteCharacter = '"' } = options as CsvOptions;
  if (!header && columns === undefined) throw invalidArgument("A CSV file without a header needs 'columns'.");
  const types = (isRecord(columns) ? columns : {}) as Record<string, ColumnType>;
  for (const [name, type] of Object.entries(types)) checkValue(`The type of the column ${quote(name)}`, type, typeRule);
  const names = isRecord(columns) ? Object.keys(columns) : columns;
  const readerFor = (name: string) => cellReader(name, getOwn(types, name) ?? 'text', options);
  return fileReader(file, options, (blocks) =>
    recordsIn(blocks, { names, header, delimiter, quote: quoteCharacter }, readerFor),
  ) as Reader<RecordOf<Given>>;
}

async function* recordsIn(
  blocks: AsyncIterable<Block>,
  requested: RequestedLayout,
  readerFor: (name: string) => (text: string) => unknown,
): AsyncGenerator<FileRecord<unknown>[]> {
  let file: { readonly layout: Layout; readonly read: (cells: readonly string[]) => unknown } | undefined;
  /** Text that ends inside a quoted value, and is held until the closing quote arrives. */
  let pending: Block | undefined;
  let quotes = 0;
  for await (let block of blocks) {
    if (file === undefined) {
      const layout = findLayout(block, requested);
      file = { layout, read: rowReader(layout, readerFor) };
      block = {
        text: block.text
          .split('\n')
          .slice(layout.firstLine - block.line)
          .join('\n'),
        line: layout.firstLine,
      };
    }
    if (requested.quote) quotes += countOf(requested.quote, block.text);
    pending = pending ? { text: pending.text + block.text, line: pending.line } : block;
    if (quotes % 2 === 1 && pending.text.length <= MAX_RECORD_LENGTH) continue;
    yield recordsOf(pending, file.layout, file.read);
    pending = undefined;
  }
  if (file && pending) yield recordsOf(pending, file.layout, file.read);
  if (file === undefined && requested.header) throw conversionError('The file is empty, and has not even a header.');
}

function recordsOf(block: Block, layout: Layout, read: (cells: readonly string[]) => unknown): FileRecord<unknown>[] {
  const records = [] as FileRecord<unknown>[];
  const { headings } = layout;
  const isHeader = (cells: readonly string[]) =>
    headings.length > 1 && headings.every((heading, index) => heading === headingKey(cells[index] ?? ''));
  let next = block.line;
  for (const cells of parseBlock(block, layout)) {
    const text = cells.join();
    const line = next;
    next += 1 + countOf('\n', text);
    if (text.length >= cells.length && !isHeader(cells)) records.push({ line, text, read: () => read(cells) });
  }
  return records;
}

function parseBlock({ text, line }: Block, layout: Layout): string[][] {
  try {
    return parseRows(text, layout);
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    if (error.code === 'CSV_QUOTE_NOT_CLOSED') {
      const before = text.slice(0, text.lastIndexOf(layout.quote as string));
      throw conversionError('a quote is not closed, or its value is longer than 16 MiB.', line + countOf('\n', before));
    }
    const advice = "Put the value in quotes and double those within it, or set 'quote' to false.";
    throw conversionError(
      `a quote stands in the middle of a value, or an earlier one is not closed. ${advice}`,
      line + Number(error.lines) - 1,
    );
  }
}

function rowReader(
  { columns, headings, width, delimiter }: Layout,
  readerFor: (name: string) => (text: string) => unknown,
) {
  const readers = columns.map(([name, index]) => ({ name, index, read: readerFor(name) }));
  return (cells: readonly string[]) => {
    if (
      cells.length !== headings.length &&
      (cells.length < headings.length || cells.length > width || cells.slice(headings.length).some(Boolean))
    ) {
      const advice = cells.length > headings.length ? ` A value with ${quote(delimiter)} in it needs quotes.` : '';
      throw conversionError(`It has ${cells.length} values, not ${headings.length}.${advice}`);
    }
    const record = {};
    for (const { name, index, read } of readers) setOwn(record, name, read(cells[index] as string));
    return record;
  };
}
