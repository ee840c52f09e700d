import { createHash } from 'node:crypto';
import { copyFile, open, rename, stat } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { ignoreError } from '../../support/debug.js';
import { invalidArgument } from '../../support/errors.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import { fileRule } from '../readers/file-reader.js';
import type { StepContext, Writer } from '../steps/api.js';
import { toPlainJson } from '../stored-json.js';
import { selectionRule, type ColumnSelection } from './columns.js';
import { csvFormat } from './csv-format.js';
import { claimForPartition } from './partition-files.js';

/** Without `columns` or `line`, each item is a line of JSON. */
export interface FileWriterOptions<Item> {
  /** Writes CSV with a header: these properties, or a function for each column. */
  readonly columns?: ColumnSelection<Item>;
  /** The delimiter of CSV. Default: a comma. */
  readonly delimiter?: string;
  /** Puts `'` before a CSV cell whose text a spreadsheet would run as a formula. Default true. */
  readonly escapeFormulas?: boolean;
  /** Formats an item as one line, without the line terminator. */
  readonly line?: (item: Item) => string;
}

const RULES = {
  columns: selectionRule,
  delimiter: is.oneOf(',', ';', '\t', '|'),
  escapeFormulas: is.boolean,
  line: is.function,
};

/**
 * Writes UTF-8 to `<file>.<id>.part`, which replaces the file when the step completes. The position is the committed
 * length of the `.part` file, which is truncated to that length after a failure, so each item is written once.
 */
export function fileWriter<Item>(file: string | URL, options: FileWriterOptions<NoInfer<Item>> = {}): Writer<Item> {
  checkValue('The file of fileWriter()', file, fileRule);
  checkOptions('fileWriter()', options, RULES);
  if (options.columns && options.line) throw invalidArgument("fileWriter() takes 'columns' or 'line', not both.");
  const { header, line } = options.columns ? csvFormat(options) : { header: '', line: options.line ?? toPlainJson };
  const path = file instanceof URL ? fileURLToPath(file) : file;
  // The temporary file is named after the work id, because several job instances may write to the same file.
  const partFileOf = ({ workId }: StepContext) =>
    `${path}.${createHash('sha256').update(workId).digest('hex').slice(0, 12)}.part`;

  async function writeAt(partFile: string, position: number, lines: string): Promise<number> {
    // The temporary file is already renamed if the process ended between the rename and the step's last commit.
    const isRenamed = position !== 0 && (await sizeOf(partFile)) === undefined && (await sizeOf(path)) === position;
    if (isRenamed) await copyFile(path, partFile);
    const bytes = Buffer.from(position === 0 ? header + lines : lines);
    const handle = await open(partFile, 'a');
    try {
      if ((await handle.stat()).size < position)
        throw new NonRetryableStepError(
          `${quote(partFile)} has lost some of the ${position} bytes that were committed.`,
        );
      await handle.truncate(position);
      await handle.appendFile(bytes);
      await handle.datasync();
    } finally {
      await handle.close();
    }
    return position + bytes.length;
  }

  return {
    sequential: true,
    write: async (items, position = 0, context) =>
      writeAt(partFileOf(context), position as number, items.map((item) => `${line(item)}\n`).join('')),
    async finish(position = 0, context) {
      claimForPartition(path, context);
      await writeAt(partFileOf(context), position as number, '');
      await rename(partFileOf(context), path);
    },
  };
}

const sizeOf = async (name: string) =>
  (await stat(name).catch(ignoreError('reading the size of an output file')))?.size;
