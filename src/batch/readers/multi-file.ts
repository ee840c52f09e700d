import { createHash } from 'node:crypto';
import { JmsError } from '../../index.js';
import { hasCode, reasonOf } from '../../support/errors.js';
import { checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import type { Reader, StepContext } from '../steps/api.js';
import { fileRule } from './file-reader.js';

type Files<File> = readonly File[] | ((context: StepContext) => readonly File[] | Promise<readonly File[]>);

/** A stored format. `digest` is the hash of the names of the files up to the one at `index`. */
interface Position {
  readonly index: number;
  readonly digest: string;
  readonly within: unknown;
}

const listRule = is.rule(
  'an array of paths or file URLs',
  (value) => Array.isArray(value) && value.every(fileRule.test),
);

/**
 * Reads files one after another, each with the reader that `readerFor` returns. A restart goes on within the file where
 * it ended, so the list has to begin with the same files then.
 */
export function multiFileReader<Item, File extends string | URL = string>(
  files: Files<File>,
  readerFor: (file: File) => Reader<Item>,
): Reader<Item> {
  if (typeof files !== 'function') checkValue('The files of multiFileReader()', files, listRule);
  checkValue('The second argument of multiFileReader()', readerFor, is.function);
  return {
    async *pages({ position, size }, context) {
      const list = typeof files === 'function' ? await files(context) : files;
      checkValue('The files of multiFileReader()', list, listRule);
      const digests = digestsOf(list);
      const committed = position as Position | undefined;
      if (committed && digests[committed.index] !== committed.digest) throw listChangedError(committed.index + 1);
      for (const [index, file] of list.entries()) {
        if (index < (committed?.index ?? 0)) continue;
        const reader = readerFor(file);
        checkValue('The reader for a file', reader, is.objectWith('pages'));
        const within = index === committed?.index ? committed.within : undefined;
        try {
          for await (const page of reader.pages({ position: within, size }, context)) {
            const unreadable = page.unreadable?.map((record) => ({ ...record, error: naming(file, record.error) }));
            yield { ...page, unreadable, position: { index, digest: digests[index], within: page.position } };
          }
        } catch (error) {
          throw naming(file, error);
        }
      }
    },
  };
}

function digestsOf(files: readonly (string | URL)[]): string[] {
  const hash = createHash('sha256');
  return files.map((file) =>
    hash
      .update(`${String(file)}\0`)
      .copy()
      .digest('base64'),
  );
}

/** A line's number alone does not say where a fault is. The errors of the file system have the path already. */
function naming(file: string | URL, cause: unknown): unknown {
  const text = `${reasonOf(cause)} The file is ${quote(String(file))}.`;
  if (cause instanceof NonRetryableStepError) return new NonRetryableStepError(text, { cause });
  return hasCode(cause, 'CONVERSION_FAILED') ? new JmsError('CONVERSION_FAILED', text, { cause }) : cause;
}

const listChangedError = (count: number) =>
  new NonRetryableStepError(
    `The step has committed records from the first ${count} files of its list, which now begins with other files. Put new files at its end.`,
  );
