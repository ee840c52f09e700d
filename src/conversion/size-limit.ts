import type { Message } from '../message/message.js';
import { fitsHeap, type Weights } from '../support/heap-budget.js';
import { is } from '../support/options.js';
import { conversionError } from './body-text.js';

export const DEFAULT_MAX_SIZE = 64 * 1024 * 1024;

export const maxSizeRule = is.rule('a number of bytes from 1, or Infinity', is.count.test);

/** Text counts by its characters, so that a body is refused before anything is copied. */
export function checkSize({ body }: Message, maxSize: number, converter: string): void {
  const size = body.kind === 'text' || body.kind === 'bytes' ? body.value.length : 0;
  if (size <= maxSize) return;
  const problem = `The body has ${size} bytes or more, and the limit is ${maxSize}.`;
  throw conversionError(`${problem} To read it, give the destination ${converter}({ maxSize }).`);
}

export function checkFitsHeap(text: string, weights: Weights): void {
  if (fitsHeap(text, weights)) return;
  const problem = 'The body is too large to parse: it could take more than a third of the heap.';
  throw conversionError(`${problem} To read it, give Node.js more with --max-old-space-size.`);
}
