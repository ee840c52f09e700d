import { checkValue, is } from '../../support/options.js';
import type { Message } from '../message.js';
import { Parser } from './parser.js';

const textRule = is.rule('a string', (value) => typeof value === 'string');

/**
 * Compiles a JMS message selector into a predicate. An empty selector matches every message.
 * @throws InvalidSelectorError with the position of the mistake.
 */
export function compileSelector(text: string): (message: Message) => boolean {
  checkValue('A selector', text, textRule);
  const evaluate = new Parser(text).selector();
  return (message) => evaluate(message) === true;
}

/** Refuses an invalid selector before any broker sees it, and returns undefined for a blank one. */
export function checkedSelector(text: string | undefined): string | undefined {
  if (text === undefined) return undefined;
  compileSelector(text);
  return text.trim() === '' ? undefined : text;
}
