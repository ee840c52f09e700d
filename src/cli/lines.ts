import { decodeAll, encodingOf } from '../support/encoding.js';
import { EXIT, Exit } from './exit.js';

export const MAX_MESSAGE_BYTES = 64 * 2 ** 20;

export interface Line {
  /** From 1, blank lines included. */
  readonly number: number;
  readonly text: string;
}

export const badLine = (number: number, problem: string): Exit => new Exit(EXIT.badInput, `Line ${number}: ${problem}`);

/** Cuts bytes into lines before it decodes them, so that it can say which line is not of the encoding. */
class LineCutter {
  readonly #decoder;
  /** The bytes of a code unit, and which of them is the low one. */
  readonly #unit: { readonly size: number; readonly low: number };
  #parts: Buffer[] = [];
  #size = 0;
  #oddByte: Buffer = Buffer.alloc(0);
  #number = 0;
  #isAfterReturn = false;

  constructor(encoding = 'utf-8') {
    this.#decoder = new TextDecoder(encoding, { fatal: true });
    const name = this.#decoder.encoding;
    this.#unit = { size: name.startsWith('utf-16') ? 2 : 1, low: name === 'utf-16be' ? 1 : 0 };
  }

  *cut(chunk: Buffer): Generator<Line> {
    const bytes = Buffer.concat([this.#oddByte, chunk]);
    const { size, low } = this.#unit;
    const end = bytes.length - (bytes.length % size);
    let start = 0;
    for (let at = 0; at < end; at += size) {
      const code = size === 1 || bytes[at + 1 - low] === 0 ? bytes[at + low] : undefined;
      if (code === 0x0a || code === 0x0d) {
        if (code === 0x0d || !this.#isAfterReturn) yield this.#finish(bytes.subarray(start, at));
        start = at + size;
      }
      this.#isAfterReturn = code === 0x0d;
    }
    this.#add(bytes.subarray(start, end));
    this.#oddByte = bytes.subarray(end);
  }

  *end(): Generator<Line> {
    if (this.#size + this.#oddByte.length > 0) yield this.#finish(this.#oddByte);
  }

  #add(part: Buffer): void {
    this.#parts.push(part);
    if ((this.#size += part.length) > MAX_MESSAGE_BYTES) throw badLine(this.#number + 1, 'it is longer than 64 MiB.');
  }

  #finish(last: Buffer): Line {
    this.#add(last);
    const bytes = Buffer.concat(this.#parts);
    const number = ++this.#number;
    [this.#parts, this.#size] = [[], 0];
    try {
      // The decoder drops a byte-order mark, also where files have been joined.
      return { number, text: decodeAll(this.#decoder, bytes) };
    } catch {
      const advice = 'Save it as UTF-8, or name its encoding, as in --encoding windows-1252.';
      throw badLine(number, `it is not ${this.#decoder.encoding.toUpperCase()}. ${advice}`);
    }
  }
}

/** Yields the lines of each chunk as it arrives, whatever ends them. Read each to its end before asking for the next. */
export async function* readLines(
  chunks: AsyncIterable<Buffer>,
  encoding: string | undefined,
): AsyncGenerator<Iterable<Line>> {
  let head = Buffer.alloc(0);
  let cutter = undefined as LineCutter | undefined;
  for await (const chunk of chunks) {
    if (cutter) yield cutter.cut(chunk);
    else if ((head = Buffer.concat([head, chunk])).length >= 3)
      yield (cutter = new LineCutter(encodingOf(head, encoding))).cut(head);
  }
  if (cutter === undefined) yield (cutter = new LineCutter(encodingOf(head, encoding))).cut(head);
  yield cutter.end();
}
