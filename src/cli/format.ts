import type { Message } from '../index.js';
import { toJsonForm } from '../message/json-form.js';
import { printable, truncate } from '../support/text.js';
import type { Terminal } from './terminal.js';

export type Cell = string | number | undefined;

/** Formats a table. Numeric columns are aligned to the right, and text columns to the left. */
export function table(headings: readonly string[], rows: readonly (readonly Cell[])[]): string[] {
  const texts = [headings, ...rows].map((row) => row.map((cell) => printable(String(cell ?? '-'))));
  const widths = headings.map((_, column) => texts.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0));
  const isNumeric = headings.map((_, column) => rows.some((row) => typeof row[column] === 'number'));
  const pad = (text: string, column: number) => text[isNumeric[column] ? 'padStart' : 'padEnd'](widths[column] ?? 0);
  return texts.map((row) => row.map(pad).join('  ').trimEnd());
}

export const pluralize = (count: number, noun = 'message'): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

export function timeOf(milliseconds: number | undefined): string | undefined {
  const date = new Date(milliseconds ?? NaN);
  return Number.isNaN(date.getTime()) ? undefined : date.toISOString().replace(/\.\d+/, '');
}

/** Returns a text body unchanged, and any other body as JSON, so that none of its content is lost. */
export function bodyText({ body }: Message): string {
  if (body.kind === 'text') return body.value;
  return body.kind === 'empty' ? '' : toJsonForm(body.kind === 'map' ? Object.fromEntries(body.value) : body.value);
}

export const preview = (text: string | undefined): string | undefined => text && truncate(text, 60);

export interface OutputFlags {
  readonly json?: boolean;
  readonly raw?: boolean;
}

/** Prints a message on one line, unless the output is raw. */
export function printMessage(terminal: Terminal, message: Message, { json, raw }: OutputFlags): Promise<void> {
  if (json) return terminal.json(message);
  if (!raw) return terminal.print(bodyText(message));
  return terminal.raw(message.body.kind === 'bytes' ? message.body.value : `${bodyText(message)}\n`);
}
