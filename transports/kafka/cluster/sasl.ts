import type { SASLCustomAuthenticator, SASLOptions } from '@platformatic/kafka';
import { MAX_TIMER_DELAY, invalidArgument, type LoginOptions } from '../../../src/transport/toolkit.js';
import { driver } from '../driver.js';
import type { Settings } from '../settings.js';

/**
 * The client's reply to an error challenge about its token, after which the broker refuses the login. See RFC 7628,
 * 3.2.3.
 */
const ERROR_ACKNOWLEDGEMENT = Buffer.of(1);

/**
 * Replaces the driver's OAUTHBEARER exchange, which takes an error challenge for success, and re-authenticates in a
 * tight loop when a login lasts longer than the longest timer.
 */
const authenticateWithToken: SASLCustomAuthenticator = (
  _mechanism,
  connection,
  send,
  _username,
  _password,
  token,
  done,
) =>
  driver().saslOAuthBearer.authenticate(send, connection, token ?? '', {}, (error, response) => {
    if (response === undefined || error) done(error);
    else if (response.authBytes.length > 0) send(connection, ERROR_ACKNOWLEDGEMENT, done);
    else
      done(null, {
        ...response,
        sessionLifetimeMs: BigInt(Math.min(Number(response.sessionLifetimeMs), MAX_TIMER_DELAY)),
      });
  });

export function saslOf({ sasl, token }: Settings, { username, password = '' }: LoginOptions): SASLOptions | undefined {
  if (token !== undefined) return { mechanism: 'OAUTHBEARER', token, authenticate: authenticateWithToken };
  if (username === undefined) {
    if (sasl === undefined) return undefined;
    throw invalidArgument("The option 'sasl' needs a 'username' and a 'password'.");
  }
  return { mechanism: (sasl ?? 'plain').toUpperCase() as SASLOptions['mechanism'], username, password };
}
