import { brandErrorClass } from './error-brands.js';
import { types } from 'node:util';
import { isObject } from './objects.js';
import { printable, truncate } from './text.js';

/** Every error code, and whether the same call may succeed when it is made again. */
const RETRYABLE = {
  INVALID_ARGUMENT: false,
  INVALID_SELECTOR: false,
  CONVERSION_FAILED: false,
  VALIDATION_FAILED: false,
  UNSUPPORTED_FEATURE: false,
  ILLEGAL_STATE: false,
  CLOSED: false,
  ABORTED: false,
  AUTHENTICATION_FAILED: false,
  NOT_AUTHORIZED: false,
  NOT_FOUND: false,
  BROKER_REFUSED: false,
  TRANSACTION_IN_DOUBT: false,
  NON_RETRYABLE: false,
  REMOTE_FAILURE: false,
  ALREADY_COMPLETED: false,
  CONNECTION_FAILED: true,
  CONNECTION_LOST: true,
  IN_USE: true,
  LIMIT_EXCEEDED: true,
  TIMEOUT: true,
  REPLY_TIMEOUT: true,
  TRANSACTION_ROLLED_BACK: true,
} as const;

/** The stable name of a kind of failure. */
export type JmsErrorCode = keyof typeof RETRYABLE;

/** The base of every error that jmskit raises. */
export class JmsError extends Error {
  static {
    brandErrorClass(this, 'JmsError');
  }

  override readonly name: string = 'JmsError';
  readonly code: JmsErrorCode;
  /** Whether the same call may succeed when it is made again. */
  readonly retryable: boolean;

  constructor(code: JmsErrorCode, message: string, options?: { readonly cause?: unknown }) {
    super(message, options);
    this.code = code;
    this.retryable = RETRYABLE[code];
  }
}

/** A send that the broker did not confirm. It has the `code` of its `cause`. */
export class SendError extends JmsError {
  static {
    brandErrorClass(this, 'SendError');
  }

  override readonly name = 'SendError';
  /** `failed`: the broker does not have the message. `unknown`: it may have, so sending again may duplicate it. */
  readonly outcome: 'failed' | 'unknown';

  constructor(outcome: 'failed' | 'unknown', cause: JmsError) {
    const verdict = outcome === 'failed' ? 'The message was not sent' : 'The message may or may not have been sent';
    super(cause.code, `${verdict}. ${cause.message}`, { cause });
    this.outcome = outcome;
  }
}

/** One thing that a schema found wrong with a payload. */
export interface ValidationIssue {
  readonly message: string;
  /** The keys that lead to the value; empty for the payload itself. */
  readonly path: readonly PropertyKey[];
}

/** A payload that its destination's schema refused. */
export class ValidationError extends JmsError {
  static {
    brandErrorClass(this, 'ValidationError');
  }

  override readonly name = 'ValidationError';
  readonly issues: readonly ValidationIssue[];

  constructor(message: string, issues: readonly ValidationIssue[]) {
    super('VALIDATION_FAILED', message);
    this.issues = issues;
  }
}

/** A selector that does not parse, or that compares what cannot be compared. */
export class InvalidSelectorError extends JmsError {
  static {
    brandErrorClass(this, 'InvalidSelectorError');
  }

  override readonly name = 'InvalidSelectorError';
  /** The index into the selector's text, counted from 0. */
  readonly position: number;

  constructor(problem: string, position: number) {
    super('INVALID_SELECTOR', `Invalid selector at position ${position}: ${problem}.`);
    this.position = position;
  }
}

/** Something that the connected broker cannot do. */
export class UnsupportedFeatureError extends JmsError {
  static {
    brandErrorClass(this, 'UnsupportedFeatureError');
  }

  override readonly name = 'UnsupportedFeatureError';
  readonly broker: string;
  readonly feature: string;

  constructor(broker: string, feature: string, wayOut: string) {
    super('UNSUPPORTED_FEATURE', `${broker} does not support ${feature}. ${wayOut}`);
    this.broker = broker;
    this.feature = feature;
  }
}

/** When a handler throws this, or an error that has it as a `cause`, the message is dead-lettered without a retry. */
export class NonRetryableError extends JmsError {
  static {
    brandErrorClass(this, 'NonRetryableError');
  }

  override readonly name: string = 'NonRetryableError';

  constructor(message: string, options?: { readonly cause?: unknown }) {
    super('NON_RETRYABLE', message, options);
  }
}

/** The answer of a listener with `replyOnError` that could not handle a request. */
export class RemoteError extends JmsError {
  static {
    brandErrorClass(this, 'RemoteError');
  }

  override readonly name = 'RemoteError';
  /** The `name` of the responder's error. */
  readonly remoteName: string;
  /** The text of the responder's error. */
  readonly remoteMessage: string;

  constructor(remoteName: string, remoteMessage: string) {
    super('REMOTE_FAILURE', `The responder failed: ${printable(truncate(`${remoteName}: ${remoteMessage}`, 1_000))}`);
    this.remoteName = remoteName;
    this.remoteMessage = remoteMessage;
  }
}

export const hasCode = (error: unknown, ...codes: readonly JmsErrorCode[]): boolean =>
  isError(error) && error instanceof JmsError && codes.includes(error.code);

export const invalidArgument = (message: string): JmsError => new JmsError('INVALID_ARGUMENT', message);

export function notFound(what: string): never {
  throw new JmsError('NOT_FOUND', `There is no ${what}.`);
}

export const closedError = (what: string): JmsError =>
  new JmsError('CLOSED', `The ${what} is closed. Create a new one.`);

export const rolledBack = (cause: unknown): JmsError =>
  new JmsError('TRANSACTION_ROLLED_BACK', `The transaction was rolled back. ${reasonOf(cause)}`, { cause });

/** An error of another realm, such as one from a `vm` context, is no instance of this realm's `Error`. */
export const isError = (value: unknown): value is Error =>
  types.isNativeError(value) || readSafely(() => value instanceof Error, false);

export const isAggregate = (value: unknown): value is AggregateError =>
  isError(value) && 'errors' in value && Array.isArray(value.errors);

/**
 * Reads from a value that the application has thrown. Such a value may have getters that throw, or be a revoked proxy,
 * and describing it must never fail.
 */
export function readSafely<T>(read: () => T, fallback: T): T {
  try {
    return read();
    // eslint-disable-next-line no-restricted-syntax -- The debug log itself depends on this function.
  } catch {
    return fallback;
  }
}

/** The text of anything that can be thrown. */
export function reasonOf(error: unknown): string {
  const text = readSafely(() => textOf(error), undefined);
  return text ?? 'a value that cannot be printed';
}

function textOf(error: unknown): string | undefined {
  if (isAggregate(error) && error.message === '') return error.errors.map(reasonOf).join('; ');
  // An error's message is not always a string, as after Object.assign(new Error(), responseBody).
  const described: unknown = isError(error) ? error.message || error.name : error;
  return isObject(described) ? JSON.stringify(described) : String(described);
}

/** Passes our own errors through and wraps any other. */
export function toJmsError(error: unknown, code: JmsErrorCode, context: string): JmsError {
  return error instanceof JmsError ? error : new JmsError(code, `${context}: ${reasonOf(error)}`, { cause: error });
}

/** A callback with nothing to do. An error is swallowed with `ignoreError()` instead, which logs it. */
export const noop = (): undefined => undefined;

/** Prevents an unhandled rejection of a promise whose failure is reported in another place. */
export function markHandled(promise: Promise<unknown>): void {
  // eslint-disable-next-line no-restricted-syntax -- The error is not swallowed, so the debug log has no line for it.
  promise.catch(noop);
}

/** An error and its chain of causes, cut short because it may be circular. */
export function causesOf(error: unknown): unknown[] {
  const chain = [error];
  while (chain.length < 16) {
    const last = chain.at(-1);
    const cause = readSafely(() => (isObject(last) ? last.cause : undefined), undefined);
    if (cause === undefined) break;
    chain.push(cause);
  }
  return chain;
}
