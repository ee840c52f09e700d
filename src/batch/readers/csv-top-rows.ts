import { logIgnored } from '../../support/debug.js';
import { QuoteScanner, parseRows, type CsvFormat } from './csv-syntax.js';
import type { Block } from './text.js';

export const HEAD_LINES = 100;

/** A row at the top of the file, parsed with one of the possible delimiters. */
export interface TopRow extends CsvFormat {
  readonly line: number;
  readonly nextLine: number;
  /** The row's first line, as it stands in the file. */
  readonly text: string;
  /** The row's cells, without any empty cells at the end. */
  readonly cells: readonly string[];
  /** The number of cells, including the empty cells at the end. */
  readonly width: number;
}

/** Whether a row can be a record of a table with so many columns. */
export const fitsColumns = ({ cells, width }: TopRow, columns: number): boolean =>
  cells.length <= columns && columns <= width;

/** Parses the first lines of the file, except for blank ones. A line that is no valid CSV becomes a single cell. */
export function rowsAtTop(head: Block, format: CsvFormat): TopRow[] {
  const lines = head.text.split('\n', HEAD_LINES);
  const rows: TopRow[] = [];
  for (let index = 0; index < lines.length;) {
    const { row, span } = firstRowOf(lines.slice(index), format);
    const cells = row.slice(0, row.findLastIndex(Boolean) + 1);
    const line = head.line + index;
    const text = lines[index] ?? '';
    if (cells.length > 0) rows.push({ ...format, text, cells, width: row.length, line, nextLine: line + span });
    index += span;
  }
  return rows;
}

/** `span` is the number of lines that the row takes. */
function firstRowOf(lines: readonly string[], format: CsvFormat): { readonly row: string[]; readonly span: number } {
  const scanner = new QuoteScanner(format);
  try {
    for (const [index, text] of lines.entries()) {
      scanner.scan({ text, line: index });
      if (scanner.isWithinQuotes) continue;
      const [row = []] = parseRows(lines.slice(0, index + 1).join('\n'), format);
      return { row, span: index + 1 };
    }
  } catch (error) {
    logIgnored('trying a delimiter on the first lines of a CSV file', error);
  }
  return { row: lines.slice(0, 1), span: 1 };
}
