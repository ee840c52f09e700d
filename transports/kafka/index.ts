import type { Transport } from '../../src/transport/port.js';
import { ListenedTopics } from './cluster/listened-topics.js';
import type { TransportState } from './connection-context.js';
import { KafkaConnection } from './connection.js';
import { StaticMembership } from './consuming/static-membership.js';
import { loadDriver } from './driver.js';
import type { KafkaOptions } from './options.js';
import { settingsOf } from './settings.js';

export type { KafkaOptions } from './options.js';

/** Apache Kafka: the transport of `kafka://` and `kafka+ssl://` URLs. It needs the package `@platformatic/kafka`. */
export function kafka(options: KafkaOptions = {}): Transport {
  const settings = settingsOf(options);
  const state: TransportState = {
    pendingCleanup: new Set(),
    coordinatorOutages: new Map(),
    fetchRefusals: new Map(),
    commitRefusals: new Map(),
    listenedTopics: new ListenedTopics(),
    staticMembership:
      settings.groupInstanceId === undefined ? undefined : new StaticMembership(settings.groupInstanceId),
  };
  return {
    async connect(login, deadline) {
      await loadDriver();
      return KafkaConnection.open(settings, login, state, deadline);
    },
  };
}
