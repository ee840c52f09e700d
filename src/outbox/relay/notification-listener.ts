import { listenTo } from '../../database/notifications.js';
import { onAbort, sleep } from '../../support/abort.js';
import { Deferred } from '../../support/deferred.js';
import { NOTIFY_CHANNEL } from '../tables.js';
import type { RelaySettings } from './settings.js';

const MAX_RECONNECT_DELAY = 1_000;

/**
 * Calls `onNotification` whenever a commit notifies the outbox's channel, until `signal` aborts. A lost database
 * connection is reported to `onError`, and listening then starts again.
 */
export async function listenForNotifications(
  { database, pollInterval }: RelaySettings,
  signal: AbortSignal,
  onNotification: () => void,
  onError: (error: unknown) => void,
): Promise<void> {
  while (!signal.aborted) {
    const aborted = new Deferred();
    const stopWatchingSignal = onAbort(signal, aborted.resolve);
    await listenTo(database, NOTIFY_CHANNEL, onNotification, aborted.promise).catch(onError);
    stopWatchingSignal();
    await sleep(Math.min(pollInterval, MAX_RECONNECT_DELAY), signal);
  }
}
