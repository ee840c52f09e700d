import { JmsError, printable, truncate, type JmsErrorCode } from '../../src/transport/toolkit.js';
import type { Frame } from './frames.js';

/** STOMP has no error codes, so only the text identifies a failure. */
const CODES_BY_TEXT: readonly (readonly [RegExp, JmsErrorCode])[] = [
  [/or password is invalid|login account is not valid|Security Error occurred/i, 'AUTHENTICATION_FAILED'],
  [/not authorized|not have permission|doesn.?t have permission/i, 'NOT_AUTHORIZED'],
  [/already connected from|is in use|has consumers|Maximum Consumer Limit/i, 'IN_USE'],
  [/does ?n.?t exist|does not exist|deleted Destination|No durable subscription exists/i, 'NOT_FOUND'],
  [/Usage Manager|is full/i, 'LIMIT_EXCEEDED'],
];

const ADVICE: Partial<Record<JmsErrorCode, string>> = {
  NOT_AUTHORIZED: " Check the user's permissions on the broker.",
  IN_USE: ' Close the other user of that name first, or choose another.',
  LIMIT_EXCEEDED: ' Try again when the broker has room.',
  BROKER_REFUSED: " Check the user's permissions; the broker's log says more.",
};

/**
 * Returns the first line, because a body can be a whole stack trace, and removes the dump of the message that some
 * brokers append.
 */
const firstLineOf = (text: string) =>
  (text.split('\n', 1)[0] ?? '').replace(/ ?\w*Message(?:Impl)?\[.*/, '').replace(/\.$/, '');

/**
 * HornetQ does not escape the message that it quotes in an ERROR. A blank line in that quote pushes the receipt-id
 * header into the body.
 */
export const strayReceiptId = ({ body }: Frame): string | undefined =>
  /^.*\nreceipt-id:(\d+)\n\n/s.exec(body.toString())?.[1];

/**
 * Recognises Classic's error for an oversized frame, which does not identify the frame. Returns undefined for any other
 * error.
 */
export function oversizeError({ headers }: Frame): JmsError | undefined {
  if (!/^The maximum (?:data length|frame size) was exceeded/.test(headers.get('message') ?? '')) return undefined;
  const advice =
    "Send less at once, or raise wireFormat.maxFrameSize and wireFormat.maxDataLength on the broker's connector.";
  return new JmsError('BROKER_REFUSED', `It is larger than the broker takes. ${advice}`);
}

/** An exception inside the broker, as opposed to a refusal. Classic can throw one after it has stored the message. */
export class BrokerInternalError extends JmsError {}

/**
 * Classic begins the body with the exception's class. A refusal is a JMS or ActiveMQ exception, and never one from the
 * package `java`.
 */
const isInternalError = (detail: string) => detail.startsWith('java.');

/** `what` says what happened, as in "The broker refused the message". */
export function brokerError(what: string, { headers, body }: Frame, fallback: JmsErrorCode): JmsError {
  const summary = firstLineOf(headers.get('message') ?? '');
  const detail = firstLineOf(body.toString('utf8', 0, 1_000));
  const code = CODES_BY_TEXT.find(([pattern]) => pattern.test(`${summary} ${detail}`))?.[1] ?? fallback;
  // The broker's text is left out, because it can quote the login.
  if (code === 'AUTHENTICATION_FAILED') return new JmsError(code, `${what}. Check the user name and password.`);
  const text = printable(truncate(summary || detail, 500));
  const Failure = code === fallback && isInternalError(detail) ? BrokerInternalError : JmsError;
  return new Failure(code, `${what}${text && `: ${text}`}.${ADVICE[code] ?? ''}`);
}
