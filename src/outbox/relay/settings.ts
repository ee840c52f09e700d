import { BROKER_RULES, LazyConnection } from '../../service/lazy-connection.js';
import { BACKOFF_RULES, type Backoff } from '../../support/backoff.js';
import { defined } from '../../support/objects.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is, type Rules } from '../../support/options.js';
import { loggerRule } from '../../support/event-publisher.js';
import { asDatabase, clientRule } from '../../database/application-database.js';
import type { Queryable } from '../../database/client.js';
import { TABLE_RULES } from '../../database/schema-migrator.js';
import { tablesIn, type Tables } from '../tables.js';
import type { RelayOptions } from './api.js';

export interface RelaySettings {
  readonly database: Queryable;
  readonly tables: Tables;
  readonly broker: LazyConnection;
  readonly batchSize: number;
  readonly pollInterval: number;
  readonly lease: number;
  readonly retry: Backoff & { readonly maxAttempts: number };
}

const RULES: Rules<RelayOptions> = {
  ...BROKER_RULES,
  ...TABLE_RULES,
  database: clientRule,
  batch: is.record,
  pollInterval: is.integer(10, MAX_TIMER_DELAY),
  lease: is.integer(500, MAX_TIMER_DELAY),
  retry: is.record,
  logger: loggerRule,
};

export function relaySettings(options: RelayOptions): RelaySettings {
  checkOptions('createRelay()', options, RULES);
  checkValue("The option 'database' of createRelay()", (options as RelayOptions | undefined)?.database, clientRule);
  const { database, schema, batch, pollInterval = 1_000, lease = 10_000, retry, logger, ...broker } = options;
  checkOptions("'batch'", batch, { size: is.integer(1, 10_000) });
  checkOptions("'retry'", retry, { ...BACKOFF_RULES, maxAttempts: is.count });
  return {
    database: asDatabase(database),
    tables: tablesIn(options),
    broker: new LazyConnection(broker, { anonymous: true }),
    batchSize: batch?.size ?? 500,
    pollInterval,
    lease,
    retry: { maxAttempts: 5, initialDelay: 1_000, multiplier: 2, maxDelay: 60_000, ...defined(retry) },
  };
}
