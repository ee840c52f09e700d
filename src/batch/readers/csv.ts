import { invalidArgument } from '../../support/errors.js';
import { getOwn, isRecord, setOwn } from '../../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { Reader } from '../steps/api.js';
import { findLayout, headingKey, type Layout, type RequestedLayout } from './csv-layout.js';
import { QuoteScanner, parseRows } from './csv-syntax.js';
import { FILE_RULES, fileReader, type FileOptions, type FileRecord } from './file-reader.js';
import { MAX_RECORD_LENGTH, conversionError, countOf, fromLine, type Block } from './text.js';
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

type RowReader = (cells: readonly string[]) => unknown;

async function* recordsIn(
  blocks: AsyncIterable<Block>,
  requested: RequestedLayout,
  readerFor: (name: string) => (text: string) => unknown,
): AsyncGenerator<FileRecord<unknown>[]> {
  let file: { readonly layout: Layout; readonly read: RowReader; readonly quotes: QuoteScanner } | undefined;
  /** Blocks that end inside a quoted value are held until the closing quote arrives. */
  let pending: Block[] = [];
  for await (let block of blocks) {
    if (file === undefined) {
      const layout = findLayout(block, requested);
      file = { layout, read: rowReader(layout, readerFor), quotes: new QuoteScanner(layout) };
      block = fromLine(layout.firstLine, block);
    }
    file.quotes.scan(block);
    pending.push(block);
    if (!file.quotes.isWithinQuotes) {
      yield recordsOf(pending, file.layout, file.read);
      pending = [];
    } else if (pending.reduce((length, { text }) => length + text.length, 0) > MAX_RECORD_LENGTH) break;
  }
  if (file?.quotes.isWithinQuotes) throw file.quotes.unclosedQuoteError();
  if (file === undefined && requested.header) throw conversionError('The file is empty, and has not even a header.');
}

function recordsOf(blocks: readonly Block[], layout: Layout, read: RowReader): FileRecord<unknown>[] {
  const records = [] as FileRecord<unknown>[];
  const { headings } = layout;
  const isHeader = (cells: readonly string[]) =>
    headings.length > 1 &&
    headings.every((heading, index) => heading === headingKey(cells[index] ?? '')) &&
    !cells.slice(headings.length).some(Boolean);
  let next = blocks[0]?.line ?? 1;
  for (const parsed of parseRows(blocks.map(({ text }) => text).join(''), layout)) {
    // The text keeps LF for every line end, because its hash is part of stored positions.
    const text = parsed.join();
    const line = next;
    next += 1 + countOf('\n', text);
    const cells = next === line + 1 ? parsed : withOriginalLineEnds(parsed, line, blocks);
    if (text.length >= cells.length && !isHeader(cells)) records.push({ line, text, read: () => read(cells) });
  }
  return records;
}

function withOriginalLineEnds(cells: readonly string[], firstLine: number, blocks: readonly Block[]): string[] {
  let next = firstLine;
  const nextLineEnd = () => {
    const line = next;
    next++;
    return blocks.findLast((block) => block.line <= line)?.lineEndOf?.(line) ?? '\n';
  };
  return cells.map((cell) => cell.replaceAll('\n', nextLineEnd));
}

function rowReader(
  { columns, headings, width, delimiter, unnamed }: Layout,
  readerFor: (name: string) => (text: string) => unknown,
): RowReader {
  const readers = columns.map(([name, index]) => ({ name, index, read: readerFor(name) }));
  return (cells: readonly string[]) => {
    if (
      cells.length !== headings.length &&
      (cells.length < headings.length || cells.length > width || cells.slice(headings.length).some(Boolean))
    ) {
      const advice = cells.length > headings.length ? ` A value with ${quote(delimiter)} in it needs quotes.` : '';
      throw conversionError(`It has ${cells.length} values, not ${headings.length}.${advice}`);
    }
    for (const index of unnamed)
      if (cells[index]) throw conversionError(`Its column ${index + 1} has a value, but no heading. Give it one.`);
    const record = {};
    for (const { name, index, read } of readers) setOwn(record, name, read(cells[index] as string));
    return record;
  };
}
