// Finds where each column of a CSV file is, from the rows at its top.
import { quote } from '../../support/text.js';
import { findHeader, unsureDelimiterError, unsureTitleError } from './csv-header.js';
import type { CsvFormat } from './csv-syntax.js';
import { HEAD_LINES, fitsColumns, rowsAtTop, type TopRow } from './csv-top-rows.js';
import { conversionError, type Block } from './text.js';

const DELIMITERS = [',', ';', '\t', '|'];

export interface Layout extends CsvFormat {
  /** The first line after the header. */
  readonly firstLine: number;
  /** Each column's name, and its index in a row. */
  readonly columns: readonly (readonly [name: string, index: number])[];
  /** The normalized heading at each index. A row that repeats the headings is not a record. */
  readonly headings: readonly string[];
  /** The most cells that a row may have. The cells beyond the headings have to be empty. */
  readonly width: number;
  /** The indexes that have no heading and no name. Their cells have to be empty, because they would be dropped. */
  readonly unnamed: readonly number[];
}

/** The columns and the format that the reader's options ask for. */
export interface RequestedLayout {
  readonly names: readonly string[] | undefined;
  readonly header: boolean;
  readonly delimiter: string | undefined;
  readonly quote: string | false;
}

/** Normalizes a heading for comparison, so that case, spaces, `_` and `-` make no difference. */
export const headingKey = (name: string): string =>
  name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]/g, '');

const countFilledCells = ({ cells }: TopRow) => cells.filter(Boolean).length;

export function findLayout(head: Block, requested: RequestedLayout): Layout {
  const known = requested.delimiter ?? /^sep=(.)\n/.exec(head.text)?.[1];
  const parses = (known ? [known] : DELIMITERS).map((delimiter) =>
    rowsAtTop(head, { delimiter, quote: requested.quote }),
  );
  const layout = chooseLayout(parses, head, requested);
  const rows = parses
    .flat()
    .filter(({ delimiter, line }) => delimiter === layout.delimiter && line >= layout.firstLine);
  return { ...layout, width: Math.max(layout.width, paddedWidth(rows)) };
}

function chooseLayout(parses: readonly TopRow[][], head: Block, requested: RequestedLayout): Layout {
  if (requested.names === undefined) return layoutOfHeader(parses, head);
  return requested.header
    ? layoutByNames(parses, requested.names)
    : layoutInOrder(parses, requested.names, head, requested);
}

/**
 * Returns the width of the rows if all are padded alike, and otherwise 0. Some programs end every row with a delimiter.
 * An extra cell may also come from an unquoted value such as `1,5`, so rows that all look like that do not count.
 */
function paddedWidth(rows: readonly TopRow[]): number {
  const mayHaveSplitNumber = ({ cells, delimiter }: TopRow) => /\d,\d/.test(cells.join(delimiter));
  const isPadded = rows.every(({ width }) => width === rows[0]?.width) && !rows.every(mayHaveSplitNumber);
  return (isPadded && rows[0]?.width) || 0;
}

function layoutByNames(parses: readonly TopRow[][], names: readonly string[]): Layout {
  const missingFrom = ({ cells }: TopRow) => {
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

/** Names every column. One that has values but no heading is named by its place, as in `column1`. */
function layoutOfHeader(parses: readonly TopRow[][], head: Block): Layout {
  const header = findHeader(parses, head.line);
  const layout = layoutAt(header, header.cells.filter(headingKey).map(camelCase));
  const records = parses.flat().filter(({ delimiter, line }) => delimiter === header.delimiter && line > header.line);
  const headless = [...layout.headings.keys()].filter((index) => layout.headings[index] === '');
  const nameAt = (index: number) => `column${index + 1}`;
  const filled = headless.filter(
    (index) => records.some(({ cells }) => cells[index]) && !layout.headings.includes(nameAt(index)),
  );
  const columns = [...layout.columns, ...filled.map((index) => [nameAt(index), index] as const)];
  return {
    ...layout,
    columns: columns.sort(([, one], [, other]) => one - other),
    unnamed: headless.filter((index) => !filled.includes(index)),
  };
}

function layoutInOrder(
  parses: readonly TopRow[][],
  names: readonly string[],
  head: Block,
  requested: RequestedLayout,
): Layout {
  const fits = (rows: readonly TopRow[]) =>
    rows.filter((row) => row.width > 1 && fitsColumns(row, names.length)).length;
  const [best, second] = parses.toSorted((a, b) => fits(b) - fits(a));
  if (best?.[0] && second?.[0] && fits(best) > 0 && fits(best) === fits(second))
    throw unsureDelimiterError(best[0], second[0]);
  return {
    delimiter: best?.[0]?.delimiter ?? requested.delimiter ?? ',',
    quote: requested.quote,
    firstLine: head.line,
    columns: names.map((name, index) => [name, index]),
    headings: names.map(headingKey),
    width: names.length,
    unnamed: [],
  };
}

function refuseRecordsAbove(header: TopRow, parses: readonly TopRow[][], width: number): void {
  const above = parses
    .flat()
    .find((row) => row.delimiter === header.delimiter && row.line < header.line && countFilledCells(row) >= width);
  if (above) throw unsureTitleError(above, header);
}

function layoutAt(
  { delimiter, quote: quoteCharacter, cells, width, line, nextLine }: TopRow,
  names: readonly string[],
): Layout {
  const headings = cells.map(headingKey);
  const columns = names.map((name) => {
    const index = headings.indexOf(headingKey(name));
    if (index !== headings.lastIndexOf(headingKey(name)))
      throw conversionError(`the header has the column ${quote(name)} twice.`, line);
    return [name, index] as const;
  });
  return { delimiter, quote: quoteCharacter, firstLine: nextLine, columns, headings, width, unnamed: [] };
}

/** `Payer Name`, `PAYER_NAME` and `payerName` are all `payerName`. */
const camelCase = (heading: string) =>
  heading
    .normalize()
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .replace(/^[\s_-]+|[\s_-]+$/g, '')
    .replace(/[\s_-]+([a-z]?)/g, (_, letter: string) => letter.toUpperCase());
