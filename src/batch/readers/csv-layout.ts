// Finds the delimiter and the header at the top of a CSV file.
import { parse } from 'csv-parse/sync';
import { quote } from '../../support/text.js';
import { badText, countOf, type Block } from './text.js';

const DELIMITERS = [',', ';', '\t', '|'];
const HEAD_LINES = 100;
/** The most lines that a header with line breaks in its names may take. */
const HEADER_LINES = 10;

export interface Dialect {
  readonly delimiter: string;
  readonly quote: string | false;
}

export interface Layout extends Dialect {
  /** The first line after the header. */
  readonly firstLine: number;
  /** Each column's name, and its place in a row. */
  readonly columns: readonly (readonly [name: string, at: number])[];
  /** What each place of a row is called. A row that repeats them is no record. */
  readonly headings: readonly string[];
  /** The most cells of a row, where those without a heading are empty. */
  readonly width: number;
}

export interface Wanted {
  readonly names: readonly string[] | undefined;
  readonly header: boolean;
  readonly delimiter: string | undefined;
  readonly quote: string | false;
}

interface Candidate extends Dialect {
  readonly line: number;
  readonly nextLine: number;
  /** Without the empty ones at the end. */
  readonly cells: readonly string[];
  /** With them. */
  readonly width: number;
}

export const parseRows = (text: string, dialect: Dialect): string[][] =>
  parse(text, {
    delimiter: dialect.delimiter,
    quote: dialect.quote,
    record_delimiter: '\n',
    relax_column_count: true,
    trim: true,
  });

/** Case, spaces, `_` and `-` make no difference. */
export const headingKey = (name: string): string =>
  name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]/g, '');

const filled = ({ cells }: Candidate) => cells.filter(Boolean).length;

export function findLayout(head: Block, wanted: Wanted): Layout {
  const readings = (wanted.delimiter ? [wanted.delimiter] : DELIMITERS).map((delimiter) =>
    rowsAtTop(head, { delimiter, quote: wanted.quote }),
  );
  const layout = chooseLayout(readings, head, wanted);
  const rows = readings
    .flat()
    .filter(({ delimiter, line }) => delimiter === layout.delimiter && line >= layout.firstLine);
  return { ...layout, width: Math.max(layout.width, paddedWidth(rows)) };
}

function chooseLayout(readings: readonly Candidate[][], head: Block, wanted: Wanted): Layout {
  if (wanted.names === undefined) return layoutOfHeader(readings, head);
  return wanted.header ? layoutByNames(readings, wanted.names) : layoutInOrder(readings, wanted.names, head, wanted);
}

/** Some programs end every row with a delimiter. One such row may as well have a value that lacks its quotes. */
function paddedWidth(rows: readonly Candidate[]): number {
  const mayHaveSplitNumber = ({ cells, delimiter }: Candidate) => /\d,\d/.test(cells.join(delimiter));
  const isPadded = rows.every(({ width }) => width === rows[0]?.width) && !rows.every(mayHaveSplitNumber);
  return (isPadded && rows[0]?.width) || 0;
}

/** A line that cannot be parsed, as a title may be, is left out. */
function rowsAtTop(head: Block, dialect: Dialect): Candidate[] {
  const lines = head.text.split('\n', HEAD_LINES);
  const rows = [] as Candidate[];
  for (let at = 0; at < lines.length; at++) {
    let span = 1;
    const text = () => lines.slice(at, at + span).join('\n');
    while (dialect.quote && span < HEADER_LINES && countOf(dialect.quote, text()) % 2 === 1) span++;
    try {
      const [row = []] = parseRows(text(), dialect);
      const cells = row.slice(0, row.findLastIndex(Boolean) + 1);
      if (cells.length > 0)
        rows.push({ ...dialect, cells, width: row.length, line: head.line + at, nextLine: head.line + at + span });
      at += span - 1;
    } catch {
      continue;
    }
  }
  return rows;
}

function layoutByNames(readings: readonly Candidate[][], names: readonly string[]): Layout {
  const missingFrom = ({ cells }: Candidate) => {
    const keys = new Set(cells.map(headingKey));
    return names.filter((name) => !keys.has(headingKey(name)));
  };
  const [header] = readings.flat().sort((a, b) => missingFrom(a).length - missingFrom(b).length || a.line - b.line);
  if (header === undefined || missingFrom(header).length === names.length) {
    const problem = `The file has no header with the columns ${names.map(quote).join(', ')} in its first ${HEAD_LINES} lines.`;
    throw badText(`${problem} If it has none at all, set 'header' to false.`);
  }
  const [missing] = missingFrom(header);
  if (missing)
    throw badText(
      `the header lacks the column ${quote(missing)}. It has ${header.cells.slice(0, 30).map(quote).join(', ')}.`,
      header.line,
    );
  refuseRecordsAbove(header, readings, Math.max(2, filled(header)));
  return layoutAt(header, names);
}

/** The header is the first row that is as wide as most are. */
function layoutOfHeader(readings: readonly Candidate[][], head: Block): Layout {
  const votes = readings.flatMap((rows) =>
    rows.map((row) => ({ row, rows, alike: rows.filter(({ cells }) => cells.length === row.cells.length).length })),
  );
  const isSplit = ({ row }: (typeof votes)[number]) => Number(row.cells.length > 1);
  const [usual] = votes.sort(
    (a, b) => isSplit(b) - isSplit(a) || b.alike - a.alike || b.row.cells.length - a.row.cells.length,
  );
  const header = usual?.rows.find(({ cells }) => cells.length >= usual.row.cells.length);
  if (header === undefined) throw badText('the file has no header.', head.line);
  refuseRecordsAbove(header, readings, 2);
  return layoutAt(header, header.cells.filter(Boolean).map(camelCase));
}

function layoutInOrder(
  readings: readonly Candidate[][],
  names: readonly string[],
  head: Block,
  wanted: Wanted,
): Layout {
  const fits = (rows: readonly Candidate[]) =>
    rows.filter(({ cells }) => cells.length > 1 && cells.length <= names.length).flatMap(({ cells }) => cells).length;
  const [best, second] = readings.toSorted((a, b) => fits(b) - fits(a));
  if (best?.[0] && second?.[0] && fits(best) > 0 && fits(best) === fits(second))
    throw badText(
      `both ${quote(best[0].delimiter)} and ${quote(second[0].delimiter)} could be the delimiter. Set 'delimiter'.`,
      best[0].line,
    );
  return {
    ...{ delimiter: best?.[0]?.delimiter ?? wanted.delimiter ?? ',', quote: wanted.quote, firstLine: head.line },
    columns: names.map((name, at) => [name, at]),
    headings: names.map(headingKey),
    width: names.length,
  };
}

function refuseRecordsAbove(header: Candidate, readings: readonly Candidate[][], width: number): void {
  const above = readings
    .flat()
    .find((row) => row.delimiter === header.delimiter && row.line < header.line && filled(row) >= width);
  if (above)
    throw badText(
      `it may be a title or a record, above what seems the header on line ${header.line}. If it is a title, set 'skipLines'.`,
      above.line,
    );
}

function layoutAt(
  { delimiter, quote: mark, cells, width, line, nextLine }: Candidate,
  names: readonly string[],
): Layout {
  const headings = cells.map(headingKey);
  const columns = names.map((name) => {
    const at = headings.indexOf(headingKey(name));
    if (at !== headings.lastIndexOf(headingKey(name)))
      throw badText(`the header has the column ${quote(name)} twice.`, line);
    return [name, at] as const;
  });
  return { delimiter, quote: mark, firstLine: nextLine, columns, headings, width };
}

/** `Payer Name`, `PAYER_NAME` and `payerName` are all `payerName`. */
const camelCase = (heading: string) =>
  heading
    .normalize()
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .replace(/^[\s_-]+|[\s_-]+$/g, '')
    .replace(/[\s_-]+([a-z]?)/g, (_, letter: string) => letter.toUpperCase());
