import { debuglog } from 'node:util';
import { classOf, framesOf } from './error-details.js';
import { JmsError, causesOf, hasCode, isError, noop, readSafely } from './errors.js';
import { printable, truncate } from './text.js';

const MAX_LINE_LENGTH = 2_000;

const log = debuglog('jmskit');

/**
 * Writes a line to the debug log, which `NODE_DEBUG=jmskit` turns on. While the log is off this is undefined, so
 * `debug?.(text)` does not even build its text. A line must hold no secret, message body or property value.
 */
export const debug: ((line: string) => void) | undefined = log.enabled
  ? (line) => log('%s', printable(truncate(line, MAX_LINE_LENGTH)))
  : undefined;

/** Logs an error that is swallowed on purpose. `action` completes "while", as in "closing the session". */
export function logIgnored(action: string, error: unknown): void {
  debug?.(`Ignored an error while ${action}: ${describeForDebug(error)}`);
}

/** A rejection or `error` handler that swallows the error on purpose, as in `.catch(ignoreError('closing the link'))`. */
export function ignoreError(action: string): (error: unknown) => undefined {
  if (debug === undefined) return noop;
  return (error) => {
    logIgnored(action, error);
    return undefined;
  };
}

/** An error as the debug log may show it: with its text only if jmskit wrote that and no payload can be quoted in it. */
export function describeForDebug(error: unknown): string {
  if (!isError(error)) return `a thrown ${typeof error}`;
  const code = readSafely(() => (error as { code?: unknown }).code, undefined);
  const name = classOf(error) ?? '';
  const kind = typeof code === 'string' || typeof code === 'number' ? `${name} ${code}` : name;
  if (error instanceof JmsError && !causesOf(error).some(mayQuotePayload)) return `${kind}: ${error.message}`;
  return `${kind} ${framesOf(error)[0]?.trim() ?? ''}`.trim();
}

/** A rollback names its cause, and that may be an error of the application. */
const mayQuotePayload = (error: unknown) =>
  hasCode(error, 'CONVERSION_FAILED', 'VALIDATION_FAILED', 'REMOTE_FAILURE', 'NON_RETRYABLE') ||
  (hasCode(error, 'TRANSACTION_ROLLED_BACK') && !((error as JmsError).cause instanceof JmsError));
