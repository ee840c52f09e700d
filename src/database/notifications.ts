// PostgreSQL's LISTEN, on each kind of client.
import { Deferred } from '../support/deferred.js';
import { isEmbedded, isEmitting, isPool, withConnection, type EmittingClient, type Queryable } from './client.js';

/**
 * Calls `onNotification` for each notification on the channel, and also once when listening begins, because earlier
 * notifications were missed. Resolves when `ended` does, and rejects if the connection is lost. With a client that
 * cannot listen, the call only waits for `ended`.
 */
export async function listenTo(
  database: Queryable,
  channel: string,
  onNotification: () => void,
  ended: Promise<void>,
): Promise<void> {
  if (isEmbedded(database)) {
    const stop = await database.listen(channel, onNotification);
    onNotification();
    return ended.then(stop);
  }
  if (!isPool(database)) return isEmitting(database) ? listenOn(database, channel, onNotification, ended) : ended;
  // A pool of one connection needs that connection for queries.
  if (database.options?.max === 1) return ended;
  return withConnection(database, (client, discard) => {
    // The connection stays subscribed to the channel, so it must not return to the pool.
    discard();
    return listenOn(client, channel, onNotification, ended);
  });
}

async function listenOn(
  client: EmittingClient,
  channel: string,
  onNotification: () => void,
  ended: Promise<void>,
): Promise<void> {
  const onAnyChannel = (notification: { channel: string }) => {
    if (notification.channel === channel) onNotification();
  };
  async function listen(): Promise<void> {
    await client.query(`LISTEN ${channel}`);
    onNotification();
    await ended;
  }
  const lost = new Deferred<never>();
  client.on('notification', onAnyChannel);
  client.on('error', lost.reject);
  try {
    await Promise.race([listen(), lost.promise]);
  } finally {
    client.off('notification', onAnyChannel);
    client.off('error', lost.reject);
  }
}
