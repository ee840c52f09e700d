import '../../src/transport/require-check.js';
import { randomUUID } from 'node:crypto';
import {
  CALL_RULES,
  LOGIN_RULES,
  SubscriptionTracker,
  checkOptions,
  is,
  resolveDestination,
  withDeadline,
} from '../../src/transport/toolkit.js';
import type { CallOptions, Destination, LoginOptions, Transport } from '../../src/transport/port.js';
import { RestConnection } from './connection.js';
import type { FailureCounts } from './failure-tracker.js';
import type { HornetqRestOptions, PushEndpoint, PushEndpointOptions, RestServerOptions } from './options.js';
import { PendingDeletes } from './connection-context.js';
import { HttpPushEndpoint } from './push-endpoint.js';
import { SERVER_RULES, Server } from './server.js';

export type { HornetqRestOptions, PushEndpoint, PushEndpointOptions, RestServerOptions } from './options.js';

const RULES = {
  ...SERVER_RULES,
  autoCreate: is.boolean,
  keepAlive: is.integer(100, 3_600_000),
  push: is.rule('the result of pushEndpoint()', (value) => value instanceof HttpPushEndpoint),
};

/** The REST interface of HornetQ and of Artemis up to 2.25: the transport of `hornetq+http://` and `hornetq+https://` URLs. */
export function hornetqRest(options: HornetqRestOptions = {}): Transport {
  checkOptions('hornetqRest()', options, RULES);
  const { autoCreate = true, keepAlive = 5_000, push } = options;
  const server = new Server(options);
  const pendingDeletes = new PendingDeletes();
  const failureCounts: FailureCounts = new Map();
  return {
    async connect({ onLost, provision = 'auto', ...login }, deadline) {
      const connected = await server.connect(login, autoCreate ? provision : 'none', deadline);
      await deadline.race(pendingDeletes.retryAll(connected.http)).catch((error: unknown) => {
        connected.http.close();
        throw error;
      });
      const { clientId } = login;
      const own = { subscriptions: new SubscriptionTracker(), clientId, origin: clientId ?? randomUUID() };
      return new RestConnection(
        { ...connected, ...own, pendingDeletes, failureCounts, keepAlive, provision },
        push as HttpPushEndpoint | undefined,
        onLost,
      );
    },
  };
}

/** A request handler for the server to push messages to. Give it to `hornetqRest()` as `push`. */
export function pushEndpoint(options: PushEndpointOptions): PushEndpoint {
  return new HttpPushEndpoint(options);
}

/** The queues and topics of a REST server. */
export interface RestDestinations {
  /** Creates the destination. Resolves to false if it already existed. */
  create(destination: Destination | string, options?: CallOptions): Promise<boolean>;
  /** Deletes the destination with its messages. Resolves to false if it did not exist. */
  delete(destination: Destination | string, options?: CallOptions): Promise<boolean>;
}

/** Creates and deletes queues and topics. No connection stays open between calls. */
export function restDestinations(options: RestServerOptions & Omit<LoginOptions, 'clientId'> = {}): RestDestinations {
  const { clientId, ...loginRules } = LOGIN_RULES;
  checkOptions('restDestinations()', options, { ...SERVER_RULES, ...loginRules });
  const server = new Server(options);
  const call = (verb: 'create' | 'delete') => async (target: Destination | string, callOptions?: CallOptions) => {
    checkOptions(`${verb}()`, callOptions, CALL_RULES);
    const destination = resolveDestination(target);
    return withDeadline(`The call to ${verb}()`, callOptions, async (deadline) => {
      const { http, resources } = await server.connect(options, 'none', deadline);
      return deadline.race(resources[verb](destination)).finally(() => http.close());
    });
  };
  return { create: call('create'), delete: call('delete') };
}
