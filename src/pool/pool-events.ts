import type { Connection } from '../connection/api.js';
import type { ReconnectFailure } from '../connection/reconnect.js';
import type { JmsError } from '../support/errors.js';
import type { TypedEmitter } from '../support/typed-emitter.js';

/** What happens to a pool's connections to the broker. */
export type PoolEvents = {
  connected: (connection: Connection) => void;
  disconnected: (error: JmsError) => void;
  reconnectFailed: (failure: ReconnectFailure) => void;
  /** The reason is undefined when the broker takes messages again. */
  blocked: (reason: string | undefined) => void;
};

/** Adds a listener for each event, and returns a function that removes them all. */
export function observePool(events: TypedEmitter<PoolEvents>, listeners: PoolEvents): () => void {
  const names = Object.keys(listeners) as (keyof PoolEvents)[];
  for (const name of names) events.on(name, listeners[name]);
  return () => {
    for (const name of names) events.off(name, listeners[name]);
  };
}
