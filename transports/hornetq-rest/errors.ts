import { JmsError, printable, truncate, type JmsErrorCode } from '../../src/transport/toolkit.js';
import type { Reply } from './links.js';

const ERRORS_BY_STATUS: Readonly<Record<number, readonly [JmsErrorCode, string]>> = {
  401: ['AUTHENTICATION_FAILED', "Check the user name and password, or the option 'headers'."],
  403: ['NOT_AUTHORIZED', "Check the user's permissions on the server."],
  404: ['NOT_FOUND', 'Check the name, or create it first.'],
  407: ['AUTHENTICATION_FAILED', "Check the proxy's user name and password."],
  413: ['BROKER_REFUSED', "Raise the limit on a request's body, on the server or its proxy."],
  431: ['BROKER_REFUSED', "Raise the limit on a request's headers, on the server or its proxy."],
};

/** `what` says what happened, as in "Could not create the queue". */
export function refusal(what: string, { status, headers, body }: Reply): JmsError {
  const [code, advice] = ERRORS_BY_STATUS[status] ?? ['BROKER_REFUSED', "The server's log says more."];
  const isPlain = status !== 401 && String(headers['content-type']).startsWith('text/plain');
  const text = isPlain ? printable(truncate(body.toString('utf8', 0, 1_000).split('\n', 1)[0] ?? '', 300)) : '';
  return new JmsError(code, `${what}: the server answered ${status}${text && ` (${text})`}. ${advice}`);
}
