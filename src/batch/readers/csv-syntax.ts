// The syntax of CSV. As in spreadsheets, a quote opens a quoted value only at the start of a cell.
import { parse } from 'csv-parse/sync';
import { conversionError, countOf, type Block } from './text.js';

export interface CsvFormat {
  readonly delimiter: string;
  readonly quote: string | false;
}

/** `text` has to have passed a `QuoteScanner`, because `relax_quotes` would let one stray quote swallow several rows. */
export const parseRows = (text: string, format: CsvFormat): string[][] =>
  parse(text, {
    delimiter: format.delimiter,
    quote: format.quote,
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    trim: true,
  });

/** Follows the quoted values through consecutive blocks, to tell where a record ends and where a faulty value begins. */
export class QuoteScanner {
  readonly #format: CsvFormat;
  /** Where the value begins whose closing quote has not come yet. */
  #opening: { readonly block: Block; readonly index: number } | undefined;

  constructor(format: CsvFormat) {
    this.#format = format;
  }

  get isWithinQuotes(): boolean {
    return this.#opening !== undefined;
  }

  /** Throws if a quoted value is followed by anything but the end of its cell. */
  scan(block: Block): void {
    const { quote } = this.#format;
    if (!quote) return;
    const { text } = block;
    for (let index = text.indexOf(quote); index >= 0; index = text.indexOf(quote, index + 1)) {
      if (this.#opening === undefined) {
        if (this.#isCellEdge(text, index, -1)) this.#opening = { block, index };
      } else if (text[index + 1] === quote) index++;
      else if (this.#isCellEdge(text, index, 1)) this.#opening = undefined;
      else throw this.#misplacedQuoteError(lineOf(block, index));
    }
  }

  unclosedQuoteError(): Error {
    return conversionError('a quote is not closed, or its value is longer than 16 MiB.', this.#openingLine());
  }

  #misplacedQuoteError(line: number): Error {
    const where = line === this.#openingLine() ? '' : ` on line ${line}`;
    const advice = "Double the quotes within a quoted value, or set 'quote' to false.";
    return conversionError(
      `a quote is not closed: the next one${where} stands in the middle of a value. ${advice}`,
      this.#openingLine(),
    );
  }

  #openingLine(): number | undefined {
    return this.#opening && lineOf(this.#opening.block, this.#opening.index);
  }

  /** Whether only white space lies between `index` and the start or the end of its cell. */
  #isCellEdge(text: string, index: number, direction: 1 | -1): boolean {
    for (let at = index + direction; ; at += direction) {
      const character = text[at];
      if (character === undefined || character === '\n' || character === this.#format.delimiter) return true;
      if (character.trim() !== '') return false;
    }
  }
}

const lineOf = ({ text, line }: Block, index: number) => line + countOf('\n', text.slice(0, index));
