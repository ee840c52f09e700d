import { READ_COMMITTED, inTransaction, type Queryable } from '../../database/client.js';

/** With these settings the server detects within a minute that a client's machine has gone, and releases its locks. */
export const KEEPALIVE_SETTINGS = [
  'tcp_keepalives_idle = 20',
  'tcp_keepalives_interval = 10',
  'tcp_keepalives_count = 3',
  'tcp_user_timeout = 50000',
];

const BEGIN = [READ_COMMITTED, ...KEEPALIVE_SETTINGS.map((setting) => `SET LOCAL ${setting}`)].join(';');

export const transact = <T>(database: Queryable, work: (client: Queryable) => Promise<T>): Promise<T> =>
  inTransaction(database, work, BEGIN);
