import type { Transport } from '../../src/transport/port.js';
import type { CleanupTask } from './connection-context.js';
import { KafkaConnection } from './connection.js';
import type { KafkaOptions } from './options.js';
import { settingsOf } from './settings.js';

export type { KafkaOptions } from './options.js';

/** Apache Kafka: the transport of `kafka://` and `kafka+ssl://` URLs. It needs the package `@platformatic/kafka`. */
export function kafka(options: KafkaOptions = {}): Transport {
  const settings = settingsOf(options);
  const pendingCleanup = new Set<CleanupTask>();
  return { connect: (login, deadline) => KafkaConnection.open(settings, login, pendingCleanup, deadline) };
}
