// Turns a file's bytes into whole lines of text, whatever its encoding and its line ends.
import { isAscii, isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { JmsError } from '../../index.js';
import { logIgnored } from '../../support/debug.js';
import { decodeAll, encodingOf } from '../../support/encoding.js';
import { is } from '../../support/options.js';

export const MAX_RECORD_LENGTH = 16 * 1024 * 1024;
/** A block is large enough for a title and a header to fit in the first one. */
const BLOCK_BYTES = 64 * 1024;
const ENCODING_ADVICE = "Save it as UTF-8, or set 'encoding'.";

/** Whole lines, each ended by LF. */
export interface Block {
  readonly text: string;
  /** The number of the block's first line, counted from 1. */
  readonly line: number;
  /** What ends one of these lines in the file. */
  readonly lineEndOf?: (line: number) => string | undefined;
}

/** The rest of a block, from one of its lines on. */
export function fromLine(line: number, block: Block): Block {
  const lines = block.text.split('\n');
  return { ...block, text: lines.slice(line - block.line).join('\n'), line };
}

export const encodingRule = is.rule("an encoding, such as 'utf-8' or 'shift_jis'", (value) => {
  try {
    return typeof value === 'string' && Boolean(new TextDecoder(value));
  } catch (error) {
    logIgnored('looking up an encoding', error);
    return false;
  }
});

export const conversionError = (problem: string, line?: number): JmsError =>
  new JmsError('CONVERSION_FAILED', line === undefined ? problem : `Line ${line}: ${problem}`);

export function countOf(character: string, text: string): number {
  let count = 0;
  for (let index = text.indexOf(character); index >= 0; index = text.indexOf(character, index + 1)) count++;
  return count;
}

const withLineFeeds = (text: string) => (text.includes('\r') ? text.replace(/\r\n?/g, '\n') : text);
const lineAt = (text: string, index: number, first: number) =>
  first + countOf('\n', withLineFeeds(text.slice(0, index)));

export async function* readBlocks(file: string | URL, given: string | undefined): AsyncGenerator<Block> {
  let decoder: Decoder | undefined;
  let buffered = Buffer.alloc(0);
  let line = 1;
  const take = (end: number): Block => {
    const decoded = (decoder as Decoder).decode(buffered.subarray(0, end), line);
    const text = normalize(decoded, line);
    const block = { text, line, lineEndOf: lineEndsIn(decoded, line) };
    buffered = buffered.subarray(end);
    line += countOf('\n', text);
    return block;
  };
  for await (const chunk of createReadStream(file, { highWaterMark: BLOCK_BYTES })) {
    buffered = Buffer.concat([buffered, chunk as Buffer]);
    if (buffered.length < BLOCK_BYTES) continue;
    decoder ??= new Decoder(buffered, given);
    const end = decoder.endOfLines(buffered);
    if (end > 0) yield take(end);
    else if (buffered.length > MAX_RECORD_LENGTH) throw conversionError('it is longer than 16 MiB.', line);
  }
  decoder ??= new Decoder(buffered, given);
  if (buffered.length > 0) yield take(buffered.length);
}

/** Few records have a line end within a value, so the line ends are looked for only on demand. */
function lineEndsIn(decoded: string, firstLine: number): Block['lineEndOf'] {
  let lineEnds: readonly string[] | undefined;
  return (line) => {
    lineEnds ??= decoded.match(/\r\n?|\n/g) ?? [];
    return lineEnds[line - firstLine];
  };
}

/**
 * Normalizes line ends, and drops the DOS end-of-file character and byte-order marks, including those in the middle of
 * concatenated files.
 */
function normalize(decoded: string, line: number): string {
  const nul = decoded.indexOf('\0');
  if (nul >= 0)
    throw conversionError(
      `it has a NUL character, so this is no text, or of another encoding. ${ENCODING_ADVICE}`,
      lineAt(decoded, nul, line),
    );
  let text = withLineFeeds(decoded);
  if (text.includes('\ufeff')) text = text.replace(/^\ufeff+/gm, '');
  if (text.endsWith('\x1a')) text = text.slice(0, -1);
  return text.endsWith('\n') ? text : `${text}\n`;
}

/**
 * Decodes a file block by block. Without a byte-order mark or the `encoding` option, the file is either UTF-8 or
 * Windows-1252, and all its lines have to be in the same one.
 */
class Decoder {
  readonly #encoding: string | undefined;
  readonly #lineEnds: readonly Buffer[];
  /** The first line that was detected in each encoding. */
  readonly #found: { utf8?: number; windows?: number } = {};

  constructor(head: Buffer, given: string | undefined) {
    if (head.toString('latin1', 0, 4) === 'PK\x03\x04')
      throw conversionError('The file is a spreadsheet or an archive. Export it as text.');
    const named = encodingOf(head, given);
    this.#encoding = named && new TextDecoder(named).encoding;
    const unitOf = (code: number) => ({ 'utf-16le': [code, 0], 'utf-16be': [0, code] })[this.#encoding ?? ''] ?? [code];
    this.#lineEnds = [0x0a, 0x0d].map((code) => Buffer.from(unitOf(code)));
  }

  /**
   * Returns the offset after the last complete line. A CR at the very end does not count, because it may be half of a
   * CRLF.
   */
  endOfLines(bytes: Buffer): number {
    for (const [isReturn, end] of this.#lineEnds.entries()) {
      let index = bytes.lastIndexOf(end, bytes.length - (1 + isReturn) * end.length);
      while (index > 0 && index % end.length !== 0) index = bytes.lastIndexOf(end, index - 1);
      if (index >= 0) return index + end.length;
    }
    return 0;
  }

  decode(bytes: Buffer, line: number): string {
    if (this.#encoding === undefined)
      return isAscii(bytes) ? bytes.toString('latin1') : this.#detectAndDecode(bytes, line);
    try {
      return decodeAll(new TextDecoder(this.#encoding, { fatal: true }), bytes);
    } catch (error) {
      logIgnored('decoding a file strictly', error);
      const text = new TextDecoder(this.#encoding).decode(bytes);
      throw conversionError(
        `it is not ${this.#encoding.toUpperCase()}. ${ENCODING_ADVICE}`,
        lineAt(text, text.indexOf('\ufffd'), line),
      );
    }
  }

  #detectAndDecode(bytes: Buffer, first: number): string {
    const found = this.#found;
    if (found.utf8 !== undefined && isUtf8(bytes)) return bytes.toString();
    for (const [index, text] of withLineFeeds(bytes.toString('latin1')).split('\n').entries()) {
      if (!/[\x80-\xff]/.test(text)) continue;
      const kind = isUtf8(Buffer.from(text, 'latin1')) ? 'utf8' : 'windows';
      const line = first + index;
      found[kind] ??= line;
      if (found.utf8 !== undefined && found.windows !== undefined)
        throw conversionError(
          `the file mixes encodings: line ${found.utf8} is UTF-8, and line ${found.windows} is not. ${ENCODING_ADVICE}`,
          line,
        );
      // Windows-1252 leaves these five bytes unassigned, and Western words have no long runs of accented letters.
      if (kind === 'windows' && /[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}/.test(text))
        throw conversionError(`it is neither UTF-8 nor Windows-1252. ${ENCODING_ADVICE}`, line);
    }
    return found.windows === undefined ? bytes.toString() : decodeAll(new TextDecoder('windows-1252'), bytes);
  }
}
