// Finds the delimiter and the header of a CSV file whose columns are not named by the reader's options.
import { quote } from '../../support/text.js';
import { fitsColumns, type TopRow } from './csv-top-rows.js';
import { conversionError } from './text.js';

/** How the top of the file reads with one delimiter, if the first row of several cells is the header. */
interface Table {
  readonly titles: readonly TopRow[];
  readonly header: TopRow;
  readonly records: readonly TopRow[];
  /** The number of records that do not have the header's width. */
  readonly misfits: number;
}

const NUMBER_OR_DATE = /^[-+]?\d[\d.,:/ -]*$/;
/** A title has three words, a number or a colon, or is Excel's hint at the delimiter. A heading seldom has any of these. */
const TITLE = /\S\s+\S+\s+\S|\s\d|:|^sep=/;

/** `parses` has the rows at the top for each possible delimiter. Throws where the file could be read in two ways. */
export function findHeader(parses: readonly (readonly TopRow[])[], firstLine: number): TopRow {
  const tables = parses.flatMap(tableOf);
  const fitting = tables.filter(({ records, misfits }) => 2 * misfits <= records.length);
  if (fitting.length === 0) return headerOfUnevenRows(parses, tables, firstLine);
  const table = bestOf(fitting);
  const [title] = table.titles;
  if (title !== undefined && !hasSureTitles(table, parses.length === 1)) throw unsureTitleError(title, table.header);
  const [first, ...others] = table.records;
  // A title such as `Report,March` may have the width of the table.
  if (first !== undefined && first.line > table.header.nextLine && headsNumbers(first, others))
    throw unsureTitleError(table.header, first);
  return table.header;
}

function tableOf(rows: readonly TopRow[]): Table[] {
  const index = rows.findIndex(({ cells }) => cells.length > 1);
  const header = rows[index];
  if (header === undefined) return [];
  const records = rows.slice(index + 1);
  const misfits = records.filter((row) => !fitsColumns(row, header.cells.length)).length;
  return [{ titles: rows.slice(0, index), header, records, misfits }];
}

/** The table with the fewest misfits wins. Among those, one that needs no title to be left out wins. */
function bestOf(tables: readonly Table[]): Table {
  const fewest = Math.min(...tables.map(({ misfits }) => misfits));
  const even = tables.filter(({ misfits }) => misfits === fewest);
  const firstLine = Math.min(...even.map(({ header }) => header.line));
  const rivals = even.filter(({ header }) => header.line === firstLine);
  const unspaced = rivals.filter(({ header }) => !isProse(header));
  const [best, second] = unspaced.length > 0 ? unspaced : rivals;
  if (best !== undefined && second !== undefined) throw unsureDelimiterError(best.header, second.header);
  return best as Table;
}

/** Commas that all stand before a space, as in `Price, net`, are more likely text than delimiters. */
const isProse = ({ delimiter, text }: TopRow) => delimiter === ',' && !/,(?! )/.test(text);

const isNumeric = (cell: string) => NUMBER_OR_DATE.test(cell);

/** Whether a row is all text, and has a column of numbers below it. */
function headsNumbers({ cells }: TopRow, records: readonly TopRow[]): boolean {
  const hasNumbersAt = (index: number) => {
    const filled = records.map((record) => record.cells[index] ?? '').filter(Boolean);
    return filled.length > 0 && filled.every(isNumeric);
  };
  return !cells.some(isNumeric) && cells.some((heading, index) => heading !== '' && hasNumbersAt(index));
}

/** What seems a title could be the real header, of a single column whose values hold the delimiter. */
function hasSureTitles({ titles, header, records }: Table, isDelimiterKnown: boolean): boolean {
  if (header.cells.every(isNumeric)) return false;
  if ((titles.at(-1)?.nextLine ?? 0) < header.line) return true;
  const readAsTitles = titles.every(({ cells }) => TITLE.test(cells.join()));
  const arePadded = titles.every(({ width }) => width > 1);
  if (isDelimiterKnown && (readAsTitles || (!arePadded && !header.cells.some(isNumeric)))) return true;
  if (isProse(header)) return false;
  return (
    headsNumbers(header, records) ||
    (readAsTitles && (arePadded || header.delimiter === ',' || header.cells.length > 2))
  );
}

/** No delimiter gives most rows the width of its header. The file has one column, or its rows are faulty. */
function headerOfUnevenRows(
  parses: readonly (readonly TopRow[])[],
  tables: readonly Table[],
  firstLine: number,
): TopRow {
  const untitled = tables.filter(({ titles }) => titles.length === 0);
  if (untitled.length > 0) {
    const { header, records } = bestOf(untitled);
    const wider = records.filter(({ cells }) => cells.length > header.cells.length);
    if (wider[0] !== undefined && 2 * wider.length > records.length) throw unsureTitleError(header, wider[0]);
    return header;
  }
  const divided = tables.find(({ header, records, titles }) => {
    const split = [header, ...records].filter(({ cells }) => cells.length > 1);
    return 2 * split.length > titles.length + 1 + records.length;
  });
  if (divided?.titles[0] !== undefined) throw unsureTitleError(divided.titles[0], divided.header);
  const padded = parses.find(([first]) => first !== undefined && first.width > 1);
  const undivided = parses.find((rows) => rows.every(({ width }) => width === 1));
  const [header] = padded ?? undivided ?? parses[0] ?? [];
  if (header === undefined) throw conversionError('the file has no header.', firstLine);
  return header;
}

export const unsureTitleError = (title: TopRow, header: TopRow): Error =>
  conversionError(
    `it may be a title or a record, above what seems the header on line ${header.line} with the delimiter ${quote(header.delimiter)}. If it is a title, set 'skipLines'. If it is the header, set 'columns' and 'delimiter'.`,
    title.line,
  );

export const unsureDelimiterError = (one: TopRow, other: TopRow): Error =>
  conversionError(
    `both ${quote(one.delimiter)} and ${quote(other.delimiter)} could be the delimiter. Set 'delimiter'.`,
    one.line,
  );
