// `jmskit/outbox`
export { migrate } from './tables.js';
export type { TableOptions } from '../database/schema-migrator.js';
export { createOutbox, type Outbox, type OutboxOptions } from './outbox.js';
export { createInbox, type Inbox, type InboxContext, type InboxOptions } from './inbox.js';
export { createRelay } from './relay/relay.js';
export type { ParkedMessage, Relay, RelayEvents, RelayOptions } from './relay/api.js';
export type { Queryable, SqlClient } from '../database/client.js';
