import { NonRetryableError } from '../index.js';
import { causesOf, reasonOf } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { printable, truncate } from '../support/text.js';

/** A failure that jmskit raises while it runs a step. If the application's code is at fault, its error is the `cause`. */
export class StepError extends Error {}

/** Like `StepError`, for a failure that a step's `retry` option must not retry. */
export class NonRetryableStepError extends NonRetryableError {}

/** Thrown when another process has taken over this work, or has already done it. */
export class OptimisticLockError extends NonRetryableStepError {}

/** The error under jmskit's own step errors, if there is one. Its stack is the one that points at the faulty code. */
export const underlyingError = (error: unknown): unknown =>
  causesOf(error).find((cause) => !(cause instanceof StepError || cause instanceof NonRetryableStepError));

/** The text with which an error is recorded. It includes `detail`, where PostgreSQL names the offending row. */
export function failureText(error: unknown): string {
  const detail = isObject(error) && typeof error.detail === 'string' ? `. ${error.detail}` : '';
  return printable(truncate(reasonOf(error).replace(/\s*\n\s*/g, ' ') + detail, 2_000));
}
