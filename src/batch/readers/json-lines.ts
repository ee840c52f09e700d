import { reasonOf } from '../../support/errors.js';
import { checkOptions } from '../../support/options.js';
import { parseExactly } from '../exact-json.js';
import type { Reader } from '../steps/api.js';
import { FILE_RULES, fileReader, linesOf, type FileOptions } from './file-reader.js';
import { conversionError } from './text.js';

/** Reads a JSON value from each line. A number that JavaScript would round arrives as a string. */
export function jsonLinesReader<Item = unknown>(file: string | URL, options: FileOptions = {}): Reader<Item> {
  checkOptions('jsonLinesReader()', options, FILE_RULES);
  return fileReader(file, options, async function* (blocks) {
    for await (const block of blocks)
      yield linesOf(block).map(({ text, line }) => ({ line, text, read: () => parse(text) as Item }));
  });
}

function parse(text: string): unknown {
  try {
    return parseExactly(text, JSON.parse(text));
  } catch (error) {
    throw conversionError(`It is not JSON: ${reasonOf(error)}.`);
  }
}
