import { causesOf, isError, readSafely, reasonOf } from './errors.js';
import { looksMinified } from './minified-names.js';
import { printable, truncate } from './text.js';

const MAX_TEXT_LENGTH = 200;
const MAX_FRAME_LENGTH = 300;
const MAX_FRAMES = 30;
const MAX_CAUSES = 3;
const GENERIC_NAMES = ['', 'Error', 'Object'];

/** The name of an error's class. A subclass that sets no `name` of its own is still told from its parent. */
export function classOf(error: unknown): string | undefined {
  if (!isError(error)) return undefined;
  const names: unknown[] = [
    readSafely(() => error.constructor.name, undefined),
    readSafely(() => error.name, undefined),
  ];
  const specific = names.filter((name): name is string => typeof name === 'string' && !GENERIC_NAMES.includes(name));
  // A minifier renames a class, but not the text in its `name`.
  const found = specific.find((name) => !looksMinified(name)) ?? specific[0];
  return truncate(found ?? 'Error', 100);
}

/** The class and text of an error on one line, as in `TypeError: x is not a function`. */
export function summarizeError(error: unknown, limit = 1_000): string {
  const name = classOf(error);
  const text = name === undefined ? reasonOf(error) : `${name}: ${reasonOf(error)}`;
  return printable(truncate(text, limit));
}

/**
 * The stack of an error and of its causes, in at most `limit` characters. Each error's text is shortened, so that it
 * cannot push out the frames, and escaped, so that it cannot forge a log line.
 */
export function stackOf(error: unknown, limit: number): string | undefined {
  const errors = causesOf(error)
    .filter(isError)
    .slice(0, 1 + MAX_CAUSES);
  if (errors.length === 0) return undefined;
  const share = Math.floor(limit / errors.length) - 1;
  const sections = errors.map((each, index) => {
    const heading = `${index === 0 ? '' : 'Caused by: '}${summarizeError(each, MAX_TEXT_LENGTH)}`;
    return truncate([heading, ...framesOf(each)].join('\n'), share);
  });
  return sections.join('\n');
}

/** The frames follow the error's text, which may itself contain lines that look like frames. */
export function framesOf(error: Error): string[] {
  const stack: unknown = readSafely(() => error.stack, undefined);
  const given: unknown = readSafely(() => error.message, undefined);
  if (typeof stack !== 'string') return [];
  const message = typeof given === 'string' ? given : '';
  const textStart = stack.indexOf(message);
  const lines = stack.slice(textStart === -1 ? 0 : textStart + message.length).split('\n');
  const frames = lines.filter((line) => line.startsWith('    at ')).slice(0, MAX_FRAMES);
  return frames.map((frame) => printable(truncate(frame, MAX_FRAME_LENGTH)));
}
