// What the readers of files share: their options, pages and positions.
import { createHash } from 'node:crypto';
import { checkValue, is, type Rules } from '../../support/options.js';
import { NonRetryableStepError } from '../failure.js';
import type { Page, Reader } from '../steps/api.js';
import { encodingRule, fromLine, readBlocks, type Block } from './text.js';

export interface FileOptions {
  /** Default: that of the byte-order mark, or else UTF-16, UTF-8 or Windows-1252, whichever the file is. */
  readonly encoding?: string;
  /** Lines at the top to leave out. Default 0. */
  readonly skipLines?: number;
  /** Lets a restart continue even though records before its checkpoint have changed. Default false. */
  readonly allowChanges?: boolean;
}

export const FILE_RULES: Rules<FileOptions> = {
  encoding: encodingRule,
  skipLines: is.integer(0),
  allowChanges: is.boolean,
};

export const fileRule = is.rule('a path or a file URL', (value) => is.name.test(value) || value instanceof URL);

/** A record that is not blank. */
export interface FileRecord<Item> {
  readonly line: number;
  /** The text that is recorded if the record is skipped. */
  readonly text: string;
  /** Parses the record, and throws if it is malformed. */
  read(): Item;
}

/** A file reader's position, which is a stored format. `digest` is the hash of the text of the records read so far. */
interface Position {
  readonly records: number;
  readonly digest: string;
}

export function fileReader<Item>(
  file: string | URL,
  options: FileOptions,
  recordsIn: (blocks: AsyncIterable<Block>) => AsyncIterable<readonly FileRecord<Item>[]>,
): Reader<Item> {
  checkValue('The file of a reader', file, fileRule);
  const { encoding, skipLines = 0, allowChanges = false } = options;
  return {
    pages: ({ position, size }) =>
      pagesOf(
        recordsIn(skipLeadingLines(skipLines, readBlocks(file, encoding))),
        position as Position | undefined,
        size,
        allowChanges,
      ),
  };
}

async function* skipLeadingLines(lines: number, blocks: AsyncIterable<Block>): AsyncGenerator<Block> {
  for await (const block of blocks) {
    const rest = block.line > lines ? block : fromLine(lines + 1, block);
    if (rest.text !== '') yield rest;
  }
}

/** After a restart the committed records are read again, to verify that they have not changed. */
async function* pagesOf<Item>(
  blocks: AsyncIterable<readonly FileRecord<Item>[]>,
  committed: Position | undefined,
  size: number,
  allowChanges: boolean,
): AsyncGenerator<Page<Item>> {
  const hash = createHash('sha256');
  const done = committed?.records ?? 0;
  let records = 0;
  let buffered = [] as FileRecord<Item>[];
  const advance = (): [FileRecord<Item>[], Position] => {
    const taken = buffered;
    buffered = [];
    hash.update(`${taken.map(({ text }) => text).join('\n')}\n`);
    return [taken, { records, digest: hash.copy().digest('base64') }];
  };
  for await (const block of blocks) {
    for (const record of block) {
      buffered.push(record);
      records++;
      if (records !== done && buffered.length < size) continue;
      const [taken, position] = advance();
      if (records > done) yield pageOf(taken, position);
      else if (records === done && position.digest !== committed?.digest && !allowChanges) throw fileChangedError(done);
    }
  }
  if (records < done) throw fileChangedError(done);
  if (buffered.length > 0) yield pageOf(...advance());
}

function pageOf<Item>(records: readonly FileRecord<Item>[], position: Position): Page<Item> {
  const page = {
    items: [] as Item[],
    lines: [] as number[],
    unreadable: [] as { item: string; line: number; error: unknown }[],
    position,
  };
  for (const record of records) {
    try {
      page.items.push(record.read());
      page.lines.push(record.line);
    } catch (error) {
      page.unreadable.push({ item: record.text, line: record.line, error });
    }
  }
  return page;
}

const fileChangedError = (records: number) =>
  new NonRetryableStepError(
    `The first ${records} records of the file are committed, and have changed since. Put them back, or set 'allowChanges' to go on after as many.`,
  );

/** The lines of a block that are not blank. */
export const linesOf = ({ text, line }: Block): Block[] =>
  text.split('\n').flatMap((each, index) => (each.trim() === '' ? [] : [{ text: each, line: line + index }]));
