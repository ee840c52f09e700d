import type { CachingConnectionFactory } from '../pool/caching-connection-factory.js';
import type { ReconnectFailure } from '../connection/reconnect.js';
import { onAbort } from '../support/abort.js';
import { DEFAULT_TIMEOUT, type CallOptions } from '../support/deadline.js';
import { JmsError } from '../support/errors.js';

/** How long a start waits for a host that does not answer at all, before it leaves the connecting to the background. */
const MAX_WAIT = 3_000;

/**
 * Resolves to whether the first attempt to connect has succeeded. If not, the pool goes on trying. A failure that
 * waiting does not cure, such as a wrong password, is thrown.
 */
export async function connectsAtOnce(pool: CachingConnectionFactory, options: CallOptions = {}): Promise<boolean> {
  if (pool.outage) return false;
  const stopWaiting = new AbortController();
  const onFailure = ({ error, delay }: ReconnectFailure) => {
    if (delay !== undefined) stopWaiting.abort(error);
  };
  const stopListening = onAbort(options.signal, () => stopWaiting.abort(options.signal?.reason));
  pool.events.on('reconnectFailed', onFailure);
  try {
    const timeout = Math.min(options.timeout ?? DEFAULT_TIMEOUT, MAX_WAIT);
    const connection = await pool.createConnection({ timeout, signal: stopWaiting.signal });
    await connection.close();
    return true;
  } catch (error) {
    // With the client id in use, the pool also goes on, until the previous process has released it.
    const isTransient = error instanceof JmsError && error.retryable && !options.signal?.aborted;
    if (isTransient && (stopWaiting.signal.aborted || error.code === 'TIMEOUT')) return false;
    throw error;
  } finally {
    stopListening();
    pool.events.off('reconnectFailed', onFailure);
  }
}
