import { NonRetryableError } from '../index.js';
import { reasonOf } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { printable, truncate } from '../support/text.js';

/** Thrown when another process has taken over this work, or has already done it. */
export class OptimisticLockError extends NonRetryableError {}

/** The text with which an error is recorded. It includes `detail`, where PostgreSQL names the offending row. */
export function failureText(error: unknown): string {
  const detail = isObject(error) && typeof error.detail === 'string' ? `. ${error.detail}` : '';
  return printable(truncate(reasonOf(error).replace(/\s*\n\s*/g, ' ') + detail, 2_000));
}
