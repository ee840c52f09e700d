import { table, type Cell } from './format.js';
import type { Terminal } from './terminal.js';

const TABLE_LIMIT = 100;

export interface Listing<Item> {
  readonly headings: readonly string[];
  readonly row: (item: Item) => readonly Cell[];
  /** If this is set, it prints each item as it arrives, and no table is shown. */
  readonly print: ((item: Item) => Promise<void>) | undefined;
  readonly limit: number | undefined;
}

/** Shows messages as a table of the first few, or one by one as they come. */
export async function list<Item>(
  terminal: Terminal,
  items: AsyncIterable<Item>,
  listing: Listing<Item>,
): Promise<void> {
  const { headings, row, print, limit = print ? Infinity : TABLE_LIMIT } = listing;
  const rows: (readonly Cell[])[] = [];
  let count = 0;
  for await (const item of items) {
    count++;
    if (count > limit) break;
    if (print) await print(item);
    else rows.push(row(item));
    if (!print) terminal.progress(`Read ${count}…`);
  }
  if (print) return;
  if (count === 0) terminal.note('There are no messages to show.');
  else await terminal.print(...table(headings, rows));
  if (count > limit) terminal.note(`These are the first ${limit}. Raise --limit, or add --json, for more.`);
}
