import { logIgnored } from '../support/debug.js';
import { decodeAll, encodingOf } from '../support/encoding.js';
import { EXIT, Exit } from './exit.js';

export const MAX_MESSAGE_BYTES = 64 * 2 ** 20;

export interface Line {
  /** The line number, counted from 1 and including blank lines. */
  readonly number: number;
  readonly text: string;
}

export const badLine = (number: number, problem: string): Exit => new Exit(EXIT.badInput, `Line ${number}: ${problem}`);

/** Splits bytes into lines before it decodes them, so that an error can name the line that is wrongly encoded. */
class LineSplitter {
  readonly #decoder;
  /** The size of a code unit in bytes, and the index of its low byte. */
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

  *split(chunk: Buffer): Generator<Line> {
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
    this.#size += part.length;
    if (this.#size > MAX_MESSAGE_BYTES) throw badLine(this.#number + 1, 'it is longer than 64 MiB.');
  }

  #finish(last: Buffer): Line {
    this.#add(last);
    const bytes = Buffer.concat(this.#parts);
    this.#number++;
    const number = this.#number;
    this.#parts = [];
    this.#size = 0;
    try {
      // The decoder drops a byte-order mark, also where files have been joined.
      return { number, text: decodeAll(this.#decoder, bytes) };
    } catch (error) {
      logIgnored('decoding a line of the input', error);
      const advice = 'Save it as UTF-8, or name its encoding, as in --encoding windows-1252.';
      throw badLine(number, `it is not ${this.#decoder.encoding.toUpperCase()}. ${advice}`);
    }
  }
}

/**
 * Yields the lines of each chunk as it arrives. A line ends with LF, CR or CRLF. The caller has to consume each
 * iterable completely before it asks for the next.
 */
export async function* readLines(
  chunks: AsyncIterable<Buffer>,
  encoding: string | undefined,
): AsyncGenerator<Iterable<Line>> {
  let head = Buffer.alloc(0);
  let splitter: LineSplitter | undefined;
  for await (const chunk of chunks) {
    if (splitter !== undefined) {
      yield splitter.split(chunk);
      continue;
    }
    // The encoding is detected from the first three bytes, which may be a byte-order mark.
    head = Buffer.concat([head, chunk]);
    if (head.length < 3) continue;
    splitter = new LineSplitter(encodingOf(head, encoding));
    yield splitter.split(head);
  }
  if (splitter === undefined) {
    splitter = new LineSplitter(encodingOf(head, encoding));
    yield splitter.split(head);
  }
  yield splitter.end();
}
