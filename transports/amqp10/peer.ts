import type { Connection } from 'rhea';
import { SubscriptionTracker, ignore } from '../../src/transport/toolkit.js';
import type { Dialect } from './dialects/dialect.js';
import { Channel, type Endpoint } from './endpoint.js';

/** What the sessions of one connection share. */
export class Peer {
  readonly dialect: Dialect;
  readonly hasClientId: boolean;
  readonly #connection: Connection;
  readonly #endpoint: Endpoint;
  readonly #linkNames = new SubscriptionTracker();

  constructor(connection: Connection, endpoint: Endpoint, dialect: Dialect, hasClientId: boolean) {
    this.#connection = connection;
    this.#endpoint = endpoint;
    this.dialect = dialect;
    this.hasClientId = hasClientId;
  }

  openChannel(): Channel {
    return new Channel(this.#connection, this.#endpoint);
  }

  /** A second link of one name would take the first one's place. Returns the way to free the name. */
  claimLinkName(name: string | undefined): () => void {
    return name === undefined ? ignore : this.#linkNames.register({ name, shared: false });
  }
}
