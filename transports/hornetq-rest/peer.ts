import { ignore, type SubscriptionTracker } from '../../src/transport/toolkit.js';
import type { Dialect } from './dialect.js';
import type { Directory } from './directory.js';
import type { Http } from './http.js';

/** What the sessions of one connection share. */
export interface Peer {
  readonly http: Http;
  readonly dialect: Dialect;
  readonly directory: Directory;
  readonly leftovers: Leftovers;
  readonly subscriptions: SubscriptionTracker;
  readonly clientId: string | undefined;
  /** Marks what this connection publishes, for noLocal. */
  readonly origin: string;
  readonly keepAlive: number;
}

const MAX_LEFTOVERS = 10_000;

/**
 * Deletes consumers and the like. The server does not notice a client going, so what could not be deleted while it
 * was out of reach would hold its messages until it times out. The transport's next connection deletes those.
 */
export class Leftovers {
  readonly #paths = new Set<string>();

  /** Never fails. */
  async delete(http: Http, path: string): Promise<void> {
    if (this.#paths.size < MAX_LEFTOVERS) this.#paths.add(path);
    const reply = await http.request({ method: 'DELETE', path }).catch(ignore);
    if (reply !== undefined && ![401, 403, 407].includes(reply.status)) this.#paths.delete(path);
  }

  async sweep(http: Http): Promise<void> {
    for (const path of [...this.#paths]) await this.delete(http, path);
  }
}
