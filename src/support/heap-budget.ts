// A parsed document can take thirty times the memory of its text, and V8 ends the process when its heap is full.
import { getHeapStatistics } from 'node:v8';

export interface Weights {
  /** The bytes of heap that each of these characters stands for, at most, once it is parsed. */
  readonly bytes: Readonly<Record<string, number>>;
  /** Whether the characters between double quotes are only text. */
  readonly skipsStrings: boolean;
}

export const JSON_WEIGHTS: Weights = { bytes: { '{': 64, '[': 64, ':': 24, ',': 16 }, skipsStrings: true };
export const XML_WEIGHTS: Weights = { bytes: { '<': 48, '=': 128, '&': 32 }, skipsStrings: false };

const BYTES_PER_CHARACTER = 2;
const MAX_WEIGHT = 200;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;

let budget: number | undefined;

/** Whether parsing `text` takes no more than a third of the heap, by an estimate from its punctuation. */
export function fitsHeap(text: string, { bytes, skipsStrings }: Weights): boolean {
  budget ??= getHeapStatistics().heap_size_limit / 3;
  if (text.length * MAX_WEIGHT <= budget) return true;
  const table = Array.from({ length: 128 }, (_, code) => bytes[String.fromCharCode(code)] ?? 0);
  let estimate = text.length * BYTES_PER_CHARACTER;
  let isInString = false;
  for (let index = 0; index < text.length && estimate <= budget; index++) {
    const code = text.charCodeAt(index);
    if (skipsStrings && code === QUOTE) isInString = !isInString;
    else if (!isInString) estimate += table[code] ?? 0;
    else if (code === BACKSLASH) index++;
  }
  return estimate <= budget;
}
