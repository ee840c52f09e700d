import { reasonOf } from '../../support/errors.js';
import { checkOptions } from '../../support/options.js';
import type { Reader } from '../steps/api.js';
import { FILE_RULES, fileReader, linesOf, type FileOptions } from './file-reader.js';
import { conversionError } from './text.js';

/** A double represents any 15 digits exactly, so only a longer number may be rounded. */
const MAY_ROUND = /\d[\d.]{15}/;
const TOKEN = /"|\\.|-?\d[\d.]*(?:[eE][-+]?\d+)?/g;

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
    const value: unknown = JSON.parse(text);
    return MAY_ROUND.test(text) ? JSON.parse(quoteLongNumbers(text)) : value;
  } catch (error) {
    throw conversionError(`It is not JSON: ${reasonOf(error)}.`);
  }
}

const digitsOf = (number: string) => number.replace(/e.*|\D/gi, '').replace(/^0+|(?<!0)0+$/g, '');

function quoteLongNumbers(text: string): string {
  let isInString = false;
  return text.replace(TOKEN, (token) => {
    if (token === '"') isInString = !isInString;
    else if (!isInString && digitsOf(token) !== digitsOf(String(Number(token)))) return `"${token}"`;
    return token;
  });
}
