// Turns a file's bytes into whole lines of text, whatever its encoding and its line ends.
import { isAscii, isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { JmsError } from '../../index.js';
import { decodeAll, encodingOf } from '../../support/encoding.js';
import { is } from '../../support/options.js';

export const MAX_RECORD_LENGTH = 16 * 1024 * 1024;
/** Enough for a title and a header to be in the first block. */
const BLOCK_BYTES = 64 * 1024;
const NAME_IT = "Save it as UTF-8, or set 'encoding'.";

/** Whole lines, each ended by LF. */
export interface Block {
  readonly text: string;
  /** Of the first, from 1. */
  readonly line: number;
}

export const encodingRule = is.rule("an encoding, such as 'utf-8' or 'shift_jis'", (value) => {
  try {
    return typeof value === 'string' && Boolean(new TextDecoder(value));
  } catch {
    return false;
  }
});

export const badText = (problem: string, line?: number): JmsError =>
  new JmsError('CONVERSION_FAILED', line === undefined ? problem : `Line ${line}: ${problem}`);

export function countOf(character: string, text: string): number {
  let count = 0;
  for (let at = text.indexOf(character); at >= 0; at = text.indexOf(character, at + 1)) count++;
  return count;
}

const withLineFeeds = (text: string) => (text.includes('\r') ? text.replace(/\r\n?/g, '\n') : text);
const lineAt = (text: string, at: number, first: number) => first + countOf('\n', withLineFeeds(text.slice(0, at)));

export async function* readBlocks(file: string | URL, given: string | undefined): AsyncGenerator<Block> {
  let decoder: Decoder | undefined;
  let held = Buffer.alloc(0);
  let line = 1;
  const take = (end: number): Block => {
    const text = tidy((decoder as Decoder).decode(held.subarray(0, end), line), line);
    const block = { text, line };
    [held, line] = [held.subarray(end), line + countOf('\n', text)];
    return block;
  };
  for await (const chunk of createReadStream(file, { highWaterMark: BLOCK_BYTES })) {
    held = Buffer.concat([held, chunk as Buffer]);
    if (held.length < BLOCK_BYTES) continue;
    const end = (decoder ??= new Decoder(held, given)).endOfLines(held);
    if (end > 0) yield take(end);
    else if (held.length > MAX_RECORD_LENGTH) throw badText('it is longer than 16 MiB.', line);
  }
  decoder ??= new Decoder(held, given);
  if (held.length > 0) yield take(held.length);
}

/** Drops byte-order marks, also where files have been joined, and the end mark of DOS. */
function tidy(decoded: string, line: number): string {
  const nul = decoded.indexOf('\0');
  if (nul >= 0)
    throw badText(
      `it has a NUL character, so this is no text, or of another encoding. ${NAME_IT}`,
      lineAt(decoded, nul, line),
    );
  let text = withLineFeeds(decoded);
  if (text.includes('\ufeff')) text = text.replace(/^\ufeff+/gm, '');
  if (text.endsWith('\x1a')) text = text.slice(0, -1);
  return text.endsWith('\n') ? text : `${text}\n`;
}

/** Without a mark or an option, a file is UTF-8 or Windows-1252. Its lines have to agree on which. */
class Decoder {
  readonly #encoding: string | undefined;
  readonly #lineEnds: readonly Buffer[];
  /** The first line that was found to be of each. */
  readonly #found: { utf8?: number; windows?: number } = {};

  constructor(head: Buffer, given: string | undefined) {
    if (head.toString('latin1', 0, 4) === 'PK\x03\x04')
      throw badText('The file is a spreadsheet or an archive. Export it as text.');
    const named = encodingOf(head, given);
    this.#encoding = named && new TextDecoder(named).encoding;
    const unitOf = (code: number) => ({ 'utf-16le': [code, 0], 'utf-16be': [0, code] })[this.#encoding ?? ''] ?? [code];
    this.#lineEnds = [0x0a, 0x0d].map((code) => Buffer.from(unitOf(code)));
  }

  /** A CR in the last place may be half of a CRLF. */
  endOfLines(bytes: Buffer): number {
    for (const [isReturn, end] of this.#lineEnds.entries()) {
      let at = bytes.lastIndexOf(end, bytes.length - (1 + isReturn) * end.length);
      while (at > 0 && at % end.length !== 0) at = bytes.lastIndexOf(end, at - 1);
      if (at >= 0) return at + end.length;
    }
    return 0;
  }

  decode(bytes: Buffer, line: number): string {
    if (this.#encoding === undefined)
      return isAscii(bytes) ? bytes.toString('latin1') : this.#decodeUnmarked(bytes, line);
    try {
      return decodeAll(new TextDecoder(this.#encoding, { fatal: true }), bytes);
    } catch {
      const text = new TextDecoder(this.#encoding).decode(bytes);
      throw badText(
        `it is not ${this.#encoding.toUpperCase()}. ${NAME_IT}`,
        lineAt(text, text.indexOf('\ufffd'), line),
      );
    }
  }

  #decodeUnmarked(bytes: Buffer, first: number): string {
    const found = this.#found;
    if (found.utf8 !== undefined && isUtf8(bytes)) return bytes.toString();
    for (const [at, text] of withLineFeeds(bytes.toString('latin1')).split('\n').entries()) {
      if (!/[\x80-\xff]/.test(text)) continue;
      const [kind, line] = [isUtf8(Buffer.from(text, 'latin1')) ? 'utf8' : 'windows', first + at] as const;
      found[kind] ??= line;
      if (found.utf8 !== undefined && found.windows !== undefined)
        throw badText(
          `the file mixes encodings: line ${found.utf8} is UTF-8, and line ${found.windows} is not. ${NAME_IT}`,
          line,
        );
      // Windows-1252 has no such characters, and Western words have no long runs of accents.
      if (kind === 'windows' && /[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}/.test(text))
        throw badText(`it is neither UTF-8 nor Windows-1252. ${NAME_IT}`, line);
    }
    return found.windows === undefined ? bytes.toString() : decodeAll(new TextDecoder('windows-1252'), bytes);
  }
}
