// This file holds every use of stompit and every workaround for it, and is the reason that its version is pinned. Only
// stompit's frame parser is used. Its client can crash the process on an ERROR frame, never fails a pending receipt,
// and writes each frame in three pieces.
import stompit from 'stompit';

export interface Frame {
  readonly command: string;
  /** If a header is repeated, the first value is used. */
  readonly headers: ReadonlyMap<string, string>;
  readonly body: Buffer;
  /** The approximate size of the frame on the wire, which is never less than the size that a broker counts. */
  readonly size: number;
}

/** A header whose value is undefined is left out. */
export type Headers = Iterable<readonly [name: string, value: string | number | boolean | undefined]>;

export type Body = Buffer | string;

/** The ways in which a broker's frames depart from the specification. */
export interface Framing {
  /** The broker does not escape header names, so the last colon of a line is the separator. */
  readonly hasRawNames?: true;
  /**
   * The broker sends text without a content-length, even if the text holds NUL, but always writes a newline after a
   * frame.
   */
  readonly hasUndelimitedText?: true;
}

const MAX_HEADER_BYTES = 16 * 1024 * 1024;
const MAX_HEADERS = 100_000;
const NUL = 0;
const LF = 10;
const END = Buffer.of(NUL);
const BLANK_LINE = Buffer.of(LF, LF);
const UNESCAPES: Readonly<Record<string, string>> = { '\\': '\\', n: '\n', r: '\r', c: ':' };

export const escapeHeader = (text: string): string =>
  /[\\\n\r:]/.test(text)
    ? text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll('\r', '\\r').replaceAll(':', '\\c')
    : text;

/** An unknown escape sequence is left unchanged. stompit treats one as a fatal error. */
function unescapeHeader(text: string): string {
  let plain = '';
  let from = 0;
  for (let at = text.indexOf('\\'); at !== -1; at = text.indexOf('\\', Math.max(from, at + 1))) {
    const character = UNESCAPES[text.charAt(at + 1)];
    if (character === undefined) continue;
    plain += text.slice(from, at) + character;
    from = at + 2;
  }
  return from === 0 ? text : plain + text.slice(from);
}

export function encodeFrame(command: string, headers: Headers, body: Body = ''): Buffer {
  const escape = command === 'CONNECT' ? String : escapeHeader;
  let head = `${command}\n`;
  for (const [name, value] of headers) if (value !== undefined) head += `${escape(name)}:${escape(String(value))}\n`;
  return typeof body === 'string'
    ? Buffer.from(`${head}\n${body}\0`)
    : Buffer.concat([Buffer.from(`${head}\n`), body, END]);
}

interface StompitParser {
  _chunk: Buffer;
  _command: string;
  _parse: () => void;
  _frame: { push(chunk: Buffer | null): boolean };
  _contentLengthRemaining: number;
  _transform(chunk: Buffer, encoding: string, done: (error?: Error) => void): void;
  _consume(bytes: number): void;
  _beginTrailer(): void;
  _parseFixedLengthBody: () => void;
  _parseHeaderLine: () => void;
  _parseTrailer: () => void;
}

const IncomingFrameStream = stompit.IncomingFrameStream as new (options: object) => StompitParser;

/** Parses a byte stream into frames, and emits each frame in the tick in which its last byte arrives. */
export class FrameReader extends IncomingFrameStream {
  framing: Framing = {};
  readonly #onFrame: (frame: Frame) => void;
  #lineParts: Buffer[] = [];
  #lines: string[] = [];
  #headerBytes = 0;
  #endedInNul = false;

  constructor(onFrame: (frame: Frame) => void) {
    super({ maxHeaders: MAX_HEADERS });
    this.#onFrame = onFrame;
    // stompit accepts heartbeats only after a frame, so the parser starts in the state that follows a frame.
    this._parse = this._parseTrailer;
  }

  /** Throws if the stream is not STOMP. */
  feed(chunk: Buffer): void {
    this._transform(chunk, 'buffer', (error) => {
      if (error) throw error;
    });
  }

  /**
   * stompit decodes each chunk separately, which corrupts a character that is split between chunks. It also stores
   * headers in a plain object, where a name such as `hasOwnProperty` crashes it. This override therefore reads and
   * keeps the lines itself, and gives stompit a harmless placeholder header for each.
   */
  _parseLine(): string | null {
    const command =
      this._parse !== this._parseHeaderLine && this.#lineParts.length === 0 ? this.#readHead() : undefined;
    if (command !== undefined) return command;
    const end = this._chunk.indexOf(LF);
    const part = end === -1 ? this._chunk : this._chunk.subarray(0, end);
    this.#lineParts.push(part);
    this.#headerBytes += part.length + 1;
    if (this.#headerBytes > MAX_HEADER_BYTES) throw new Error('the headers of a frame are longer than 16 MiB');
    this._consume(part.length + (end === -1 ? 0 : 1));
    if (end === -1) return null;
    const text = (this.#lineParts.length === 1 ? part : Buffer.concat(this.#lineParts)).toString();
    const line = text.endsWith('\r') ? text.slice(0, -1) : text;
    this.#lineParts = [];
    if (this._parse !== this._parseHeaderLine && !/^[A-Z]+$/.test(line)) throw new Error('a frame has no command');
    if (this._parse !== this._parseHeaderLine || line === '') return line;
    return `${this.#lines.push(line)}:`;
  }

  /**
   * The fast path, which reads the command and all headers at once. Returns undefined if they are incomplete or
   * unusual.
   */
  #readHead(): string | undefined {
    const end = this._chunk.indexOf(BLANK_LINE);
    if (end === -1 || end > MAX_HEADERS) return undefined;
    const head = this._chunk.toString('utf8', 0, end);
    if (head.includes('\r') || !/^[A-Z]+\n/.test(head)) return undefined;
    this.#lines = head.split('\n');
    this.#headerBytes = end + 1;
    this._consume(end + 1);
    return this.#lines.shift();
  }

  /**
   * Collects the body in a buffer. stompit makes a stream of each body, and an unread stream blocks every later frame.
   */
  _beginBody(): void {
    const command = this._command;
    const headers = this.#headers();
    const headerBytes = this.#headerBytes;
    const chunks = [] as Buffer[];
    this.#lines = [];
    this.#headerBytes = 0;
    this._frame = {
      push: (chunk) => {
        if (chunk !== null) return chunks.push(chunk) > 0;
        const body = (chunks.length === 1 && chunks[0]) || Buffer.concat(chunks);
        this.#onFrame({ command, headers, body, size: headerBytes + body.length + 2 });
        return true;
      },
    };
    const length = headers.get('content-length');
    if (length !== undefined && !/^\d{1,10}$/.test(length)) throw new Error('a frame has an invalid content-length');
    this._contentLengthRemaining = Number(length);
    if (length !== undefined) this._parse = this._parseFixedLengthBody;
    else this._parse = this.#parseText;
  }

  #headers(): Map<string, string> {
    const headers = new Map<string, string>();
    const isEscaped = this._command !== 'CONNECTED';
    const hasRawNames = this.framing.hasRawNames === true;
    for (const line of this.#lines) {
      const colon = hasRawNames ? line.lastIndexOf(':') : line.indexOf(':');
      // HornetQ writes errors unescaped, line breaks and all.
      if (colon === -1) continue;
      const rawName = line.slice(0, colon);
      const value = line.slice(colon + 1);
      const name = isEscaped && !hasRawNames ? unescapeHeader(rawName) : rawName;
      if (!headers.has(name)) headers.set(name, isEscaped ? unescapeHeader(value) : value);
    }
    return headers;
  }

  /**
   * Reads a body without a content-length faster than stompit, which examines each byte. In undelimited text, a NUL
   * ends the body only if a newline follows.
   */
  #parseText(): void {
    if (this.#endedInNul) {
      this.#endedInNul = false;
      if (this._chunk[0] === LF) return this._beginTrailer();
      this._frame.push(END);
    }
    const end = this._chunk.indexOf(NUL);
    if (end !== 0) this._frame.push(end === -1 ? this._chunk : this._chunk.subarray(0, end));
    this._consume(end === -1 ? this._chunk.length : end + 1);
    if (end === -1) return;
    if (this.framing.hasUndelimitedText) this.#endedInNul = true;
    else this._beginTrailer();
  }
}
