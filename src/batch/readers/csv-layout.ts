// Finds the delimiter and the header at the top of a CSV file.
import { parse } from 'csv-parse/sync';
import { logIgnored } from '../../support/debug.js';
import { quote } from '../../support/text.js';
import { conversionError, countOf, type Block } from './text.js';

const DELIMITERS = [',', ';', '\t', '|'];
const HEAD_LINES = 100;
/** The most lines that a header with line breaks in its names may take. */
const HEADER_LINES = 10;

export interface CsvFormat {
  readonly delimiter: string;
  readonly quote: string | false;
}

export interface Layout extends CsvFormat {
  /** The first line after the header. */
  readonly firstLine: number;
  /** Each column's name, and its index in a row. */
  readonly columns: readonly (readonly [name: string, index: number])[];
  /** The normalized heading at each index. A row that repeats the headings is not a record. */
  readonly headings: readonly string[];
  /** The most cells that a row may have. The cells beyond the headings have to be empty. */
  readonly width: number;
}

/** The columns and the format that the reader's options ask for. */
export interface RequestedLayout {
  readonly names: readonly string[] | undefined;
  readonly header: boolean;
  readonly delimiter: string | undefined;
  readonly quote: string | false;
}

/** A row at the top of the file, parsed with one of the possible delimiters. */
interface CandidateRow extends CsvFormat {
  readonly line: number;
  readonly nextLine: number;
  /** The row's cells, without any empty cells at the end. */
  readonly cells: readonly string[];
  /** The number of cells, including the empty cells at the end. */
  readonly width: number;
}

export const parseRows = (text: string, format: CsvFormat): string[][] =>
  parse(text, {
    delimiter: format.delimiter,
    quote: format.quote,
    record_delimiter: '\n',
    relax_column_count: true,
    trim: true,
  });

/** Normalizes a heading for comparison, so that case, spaces, `_` and `-` make no difference. */
export const headingKey = (name: string): string =>
  name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]/g, '');

const countFilledCells = ({ cells }: CandidateRow) => cells.filter(Boolean).length;

export function findLayout(head: Block, requested: RequestedLayout): Layout {
  const parses = (requested.delimiter ? [requested.delimiter] : DELIMITERS).map((delimiter) =>
    rowsAtTop(head, { delimiter, quote: requested.quote }),
  );
  const layout = chooseLayout(parses, head, requested);
  const rows = parses
    .flat()
    .filter(({ delimiter, line }) => delimiter === layout.delimiter && line >= layout.firstLine);
  return { ...layout, width: Math.max(layout.width, paddedWidth(rows)) };
}

function chooseLayout(parses: readonly CandidateRow[][], head: Block, requested: RequestedLayout): Layout {
  if (requested.names === undefined) return layoutOfHeader(parses, head);
  return requested.header
    ? layoutByNames(parses, requested.names)
    : layoutInOrder(parses, requested.names, head, requested);
}

/**
 * Returns the width of the rows if all are padded alike, and otherwise 0. Some programs end every row with a delimiter.
 * An extra cell may also come from an unquoted value such as `1,5`, so rows that all look like that do not count.
 */
function paddedWidth(rows: readonly CandidateRow[]): number {
  const mayHaveSplitNumber = ({ cells, delimiter }: CandidateRow) => /\d,\d/.test(cells.join(delimiter));
  const isPadded = rows.every(({ width }) => width === rows[0]?.width) && !rows.every(mayHaveSplitNumber);
  return (isPadded && rows[0]?.width) || 0;
}

/** Parses the first lines of the file. A line that cannot be parsed, such as a title, is left out. */
function rowsAtTop(head: Block, format: CsvFormat): CandidateRow[] {
  const lines = head.text.split('\n', HEAD_LINES);
  const rows = [] as CandidateRow[];
  for (let index = 0; index < lines.length; index++) {
    let span = 1;
    const text = () => lines.slice(index, index + span).join('\n');
    while (format.quote && span < HEADER_LINES && countOf(format.quote, text()) % 2 === 1) span++;
    try {
      const [row = []] = parseRows(text(), format);
      const cells = row.slice(0, row.findLastIndex(Boolean) + 1);
      if (cells.length > 0)
        rows.push({ ...format, cells, width: row.length, line: head.line + index, nextLine: head.line + index + span });
      index += span - 1;
    } catch (error) {
      logIgnored('trying a delimiter on the first lines of a CSV file', error);
    }
  }
  return rows;
}

function layoutByNames(parses: readonly CandidateRow[][], names: readonly string[]): Layout {
  const missingFrom = ({ cells }: CandidateRow) => {
    const keys = new Set(cells.map(headingKey));
    return names.filter((name) => !keys.has(headingKey(name)));
  };
  const [header] = parses.flat().sort((a, b) => missingFrom(a).length - missingFrom(b).length || a.line - b.line);
  if (header === undefined || missingFrom(header).length === names.length) {
    const problem = `The file has no header with the columns ${names.map(quote).join(', ')} in its first ${HEAD_LINES} lines.`;
    throw conversionError(`${problem} If it has none at all, set 'header' to false.`);
  }
  const [missing] = missingFrom(header);
  if (missing)
    throw conversionError(
      `the header lacks the column ${quote(missing)}. It has ${header.cells.slice(0, 30).map(quote).join(', ')}.`,
      header.line,
    );
  refuseRecordsAbove(header, parses, Math.max(2, countFilledCells(header)));
  return layoutAt(header, names);
}

/** Takes as the header the first row that is at least as wide as most rows are. */
function layoutOfHeader(parses: readonly CandidateRow[][], head: Block): Layout {
  const votes = parses.flatMap((rows) =>
    rows.map((row) => ({ row, rows, alike: rows.filter(({ cells }) => cells.length === row.cells.length).length })),
  );
  const isSplit = ({ row }: (typeof votes)[number]) => Number(row.cells.length > 1);
  const [usual] = votes.sort(
    (a, b) => isSplit(b) - isSplit(a) || b.alike - a.alike || b.row.cells.length - a.row.cells.length,
  );
  const header = usual?.rows.find(({ cells }) => cells.length >= usual.row.cells.length);
  if (header === undefined) throw conversionError('the file has no header.', head.line);
  refuseRecordsAbove(header, parses, 2);
  return layoutAt(header, header.cells.filter(Boolean).map(camelCase));
}

function layoutInOrder(
  parses: readonly CandidateRow[][],
  names: readonly string[],
  head: Block,
  requested: RequestedLayout,
): Layout {
  const fits = (rows: readonly CandidateRow[]) =>
    rows.filter(({ cells }) => cells.length > 1 && cells.length <= names.length).flatMap(({ cells }) => cells).length;
  const [best, second] = parses.toSorted((a, b) => fits(b) - fits(a));
  if (best?.[0] && second?.[0] && fits(best) > 0 && fits(best) === fits(second))
    throw conversionError(
      `both ${quote(best[0].delimiter)} and ${quote(second[0].delimiter)} could be the delimiter. Set 'delimiter'.`,
      best[0].line,
    );
  return {
    delimiter: best?.[0]?.delimiter ?? requested.delimiter ?? ',',
    quote: requested.quote,
    firstLine: head.line,
    columns: names.map((name, index) => [name, index]),
    headings: names.map(headingKey),
    width: names.length,
  };
}

function refuseRecordsAbove(header: CandidateRow, parses: readonly CandidateRow[][], width: number): void {
  const above = parses
    .flat()
    .find((row) => row.delimiter === header.delimiter && row.line < header.line && countFilledCells(row) >= width);
  if (above)
    throw conversionError(
      `it may be a title or a record, above what seems the header on line ${header.line}. If it is a title, set 'skipLines'.`,
      above.line,
    );
}

function layoutAt(
  { delimiter, quote: quoteCharacter, cells, width, line, nextLine }: CandidateRow,
  names: readonly string[],
): Layout {
  const headings = cells.map(headingKey);
  const columns = names.map((name) => {
    const index = headings.indexOf(headingKey(name));
    if (index !== headings.lastIndexOf(headingKey(name)))
      throw conversionError(`the header has the column ${quote(name)} twice.`, line);
    return [name, index] as const;
  });
  return { delimiter, quote: quoteCharacter, firstLine: nextLine, columns, headings, width };
}

/** `Payer Name`, `PAYER_NAME` and `payerName` are all `payerName`. */
const camelCase = (heading: string) =>
  heading
    .normalize()
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .replace(/^[\s_-]+|[\s_-]+$/g, '')
    .replace(/[\s_-]+([a-z]?)/g, (_, letter: string) => letter.toUpperCase());
