import { JmsError, type JmsErrorCode } from '../index.js';

export const EXIT = {
  done: 0,
  failed: 1,
  badInput: 2,
  unreachable: 3,
  timedOut: 4,
  unsupported: 5,
  incomplete: 6,
  interrupted: 130,
  closedPipe: 141,
} as const;

export const EXIT_HELP = `
Exit codes:
  0    done
  1    the broker refused, or something else failed
  2    bad arguments or input
  3    no connection, or the login was refused
  4    no message or reply came in time
  5    the broker cannot do that
  6    not confirmed, some messages were left, or the job was stopped
  130  interrupted
  141  the output was closed`;

/** Ends the command with this text and exit code. */
export class Exit extends Error {
  readonly status: number;

  constructor(status: number, message = '', cause?: unknown) {
    super(message, { cause });
    this.status = status;
  }
}

const STATUS_BY_CODE: Partial<Record<JmsErrorCode, number>> = {
  INVALID_ARGUMENT: EXIT.badInput,
  INVALID_SELECTOR: EXIT.badInput,
  CONNECTION_FAILED: EXIT.unreachable,
  CONNECTION_LOST: EXIT.unreachable,
  AUTHENTICATION_FAILED: EXIT.unreachable,
  TIMEOUT: EXIT.timedOut,
  REPLY_TIMEOUT: EXIT.timedOut,
  UNSUPPORTED_FEATURE: EXIT.unsupported,
  ABORTED: EXIT.interrupted,
};

export const statusOf = (error: unknown): number =>
  error instanceof Exit
    ? error.status
    : ((error instanceof JmsError ? STATUS_BY_CODE[error.code] : undefined) ?? EXIT.failed);

const FLAGS: Readonly<Record<string, string>> = {
  "'scan'": '--scan',
  "'managementUrl'": '--management-url',
  "'clientId'": '--client-id',
  "'shared: true'": '--shared',
  "'subscription'": '--subscription',
  "'replyQueue'": '--reply-queue',
  "'atMostOnce'": 'at-most-once',
  "'atLeastOnce'": 'at-least-once',
  'tls.ca': '--ca',
  'tls.cert': '--cert',
  'tls.key': '--key',
};

/** Replaces the names of the library's options in an error's text with the corresponding flags. */
export const withFlagNames = (text: string): string =>
  text.replace(/(?<!(?:queue|topic) )'[\w: ]+'|tls\.\w+/g, (found) => FLAGS[found] ?? found);
