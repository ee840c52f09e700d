import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { addAbortSignal, type Readable } from 'node:stream';
import { bytesMessage, textMessage, type Message } from '../index.js';
import { fromJsonForm } from '../message/json-form.js';
import { JSON_TYPE } from '../message/media-type.js';
import { abortError } from '../support/abort.js';
import { ignoreError } from '../support/debug.js';
import { reasonOf } from '../support/errors.js';
import { quote } from '../support/text.js';
import { EXIT, Exit } from './exit.js';
import { MAX_MESSAGE_BYTES, badLine, readLines, type Line } from './lines.js';
import type { Io } from './terminal.js';

const BATCH_SIZE = 200;

export interface InputFlags {
  readonly file?: string;
  readonly lines?: boolean;
  readonly text?: boolean;
  readonly bytes?: boolean;
  readonly messages?: boolean;
  readonly encoding?: string;
}

/** A message from the input. `line` is its line number, if the input has one message on each line. */
export interface Entry {
  readonly message: Message;
  readonly line?: number;
}

const badInput = (problem: string) => new Exit(EXIT.badInput, problem);
const looksLikeJson = (text: string) => /^\s*[[{]/.test(text);
/** Sends the JSON text itself and not the parsed value, so that no number is rounded. */
const jsonMessage = (text: string) => textMessage(text.trim(), { contentType: JSON_TYPE });

/** `first` is the number of the text's first line. */
function parse(text: string, first: number, advice: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw badLine(first + linesBeforeMistake(text), `it is not JSON (${reasonOf(error)}). ${advice}`);
  }
}

/** Node.js gives no position for most JSON errors, so this bisects for the longest run of lines without an error. */
function linesBeforeMistake(text: string): number {
  const lines = text.trimEnd().split('\n');
  const isValidPrefix = (count: number) => {
    const start = `${lines.slice(0, count).join('\n')}\n`;
    try {
      JSON.parse(start);
      return true;
    } catch (error) {
      return /end of JSON/.test(reasonOf(error)) || Number(/position (\d+)/.exec(reasonOf(error))?.[1]) >= start.length;
    }
  };
  let good = 0;
  let bad = lines.length;
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    if (isValidPrefix(middle)) good = middle;
    else bad = middle;
  }
  return good;
}

function fromLine({ number, text }: Line, flags: InputFlags): Message {
  if (flags.text) return textMessage(text);
  const json = parse(text, number, 'Each line is one message; add --text to send plain text.');
  try {
    return flags.messages ? fromJsonForm(json) : jsonMessage(text);
  } catch (error) {
    throw badLine(number, reasonOf(error));
  }
}

function fromText(text: string, flags: InputFlags, isJson: boolean, advice: string): Message {
  if (flags.text || !(isJson || flags.messages)) return textMessage(text);
  const json = parse(text, 1, advice);
  return flags.messages ? fromJsonForm(json) : jsonMessage(text);
}

/** Yields the messages in batches. The valid lines before an invalid one are yielded before the error is thrown. */
async function* entriesOnLines(chunks: AsyncIterable<Buffer>, flags: InputFlags): AsyncGenerator<Entry[]> {
  for await (const lines of readLines(chunks, flags.encoding)) {
    const entries: Entry[] = [];
    try {
      for (const line of lines) {
        if (line.text.trim() !== '') entries.push({ message: fromLine(line, flags), line: line.number });
        if (entries.length === BATCH_SIZE) yield entries.splice(0);
      }
    } catch (error) {
      if (entries.length > 0) yield entries;
      throw error;
    }
    if (entries.length > 0) yield entries;
  }
}

async function* chunksOf(
  stream: Readable,
  name: string,
  signal: AbortSignal,
  limit = Infinity,
): AsyncGenerator<Buffer> {
  let size = 0;
  try {
    for await (const chunk of addAbortSignal(signal, stream) as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > limit) throw new Error('a message may have 64 MiB');
      yield chunk;
    }
  } catch (error) {
    throw signal.aborted ? abortError('Reading', signal) : badInput(`Could not read ${name}: ${reasonOf(error)}.`);
  }
}

/** Reads the messages from an argument, a file or the standard input, and yields them in batches. */
export async function* readMessages(body: string | undefined, flags: InputFlags, io: Io): AsyncGenerator<Entry[]> {
  const { file } = flags;
  if (body !== undefined) {
    if (file !== undefined || flags.lines) throw badInput('Give either a body, or a file or lines to read.');
    const advice = 'Add --text to send it as plain text.';
    yield [
      { message: flags.bytes ? bytesMessage(Buffer.from(body)) : fromText(body, flags, looksLikeJson(body), advice) },
    ];
    return;
  }
  const isStdin = file === undefined || file === '-';
  if (file === undefined && io.stdin.isTTY) throw badInput('Give a body or a --file, or pipe JSON Lines in.');
  const open = (limit?: number) =>
    chunksOf(isStdin ? io.stdin : createReadStream(file), isStdin ? 'the input' : quote(file), io.interrupted, limit);

  if (flags.bytes) {
    const chunks: Buffer[] = [];
    for await (const chunk of open(MAX_MESSAGE_BYTES)) chunks.push(chunk);
    yield [{ message: bytesMessage(Buffer.concat(chunks)) }];
  } else if (file === undefined || flags.lines || flags.messages || /\.(?:jsonl|ndjson)$/i.test(file)) {
    // A regular file is validated in a first pass, so that nothing is sent if any of its lines is invalid.
    const canCheckFirst = !isStdin && (await stat(file).catch(ignoreError('checking the input file')))?.isFile();
    if (canCheckFirst) for (const check = entriesOnLines(open(), flags); !(await check.next()).done;);
    yield* entriesOnLines(open(), flags);
  } else {
    const texts: string[] = [];
    for await (const lines of readLines(open(MAX_MESSAGE_BYTES), flags.encoding))
      for (const { text } of lines) texts.push(text);
    const text = texts.join('\n');
    const advice = 'Add --lines for a message on each line, or --text to send it as plain text.';
    yield [{ message: fromText(text, flags, /\.json$/i.test(file) || looksLikeJson(text), advice) }];
  }
}
