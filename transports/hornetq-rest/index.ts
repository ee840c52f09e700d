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
import type { HornetqRestOptions, PushEndpoint, PushEndpointOptions, RestServerOptions } from './options.js';
import { Leftovers } from './peer.js';
import { Endpoint } from './push-endpoint.js';
import { SERVER_RULES, Server } from './server.js';

export type { HornetqRestOptions, PushEndpoint, PushEndpointOptions, RestServerOptions } from './options.js';

const RULES = {
  ...SERVER_RULES,
  autoCreate: is.boolean,
  keepAlive: is.integer(100, 3_600_000),
  push: is.rule('the result of pushEndpoint()', (value) => value instanceof Endpoint),
};

/** The REST interface of HornetQ and of Artemis up to 2.25: the transport of `hornetq+http://` and `hornetq+https://` URLs. */
export function hornetqRest(options: HornetqRestOptions = {}): Transport {
  checkOptions('hornetqRest()', options, RULES);
  const { autoCreate = true, keepAlive = 5_000, push } = options;
  const server = new Server(options);
  const leftovers = new Leftovers();
  return {
    async connect({ onLost, ...login }, deadline) {
      const reached = await server.reach(login, autoCreate, deadline);
      await deadline.race(leftovers.sweep(reached.http)).catch((error: unknown) => {
        reached.http.close();
        throw error;
      });
      const { clientId } = login;
      const own = { subscriptions: new SubscriptionTracker(), clientId, origin: clientId ?? randomUUID() };
      return new RestConnection({ ...reached, ...own, leftovers, keepAlive }, push as Endpoint | undefined, onLost);
    },
  };
}

/** A request handler for the server to push messages to. Give it to `hornetqRest()` as `push`. */
export function pushEndpoint(options: PushEndpointOptions): PushEndpoint {
  return new Endpoint(options);
}

/** The queues and topics of a REST server. */
export interface RestDestinations {
  /** Resolves to false if it was there already. */
  create(destination: Destination | string, options?: CallOptions): Promise<boolean>;
  /** Deletes it with its messages. Resolves to false if there was none. */
  delete(destination: Destination | string, options?: CallOptions): Promise<boolean>;
}

/** Creates and deletes queues and topics. It keeps nothing open between calls. */
export function restDestinations(options: RestServerOptions & Omit<LoginOptions, 'clientId'> = {}): RestDestinations {
  const { clientId, ...loginRules } = LOGIN_RULES;
  checkOptions('restDestinations()', options, { ...SERVER_RULES, ...loginRules });
  const server = new Server(options);
  const call = (verb: 'create' | 'delete') => async (target: Destination | string, callOptions?: CallOptions) => {
    checkOptions(`${verb}()`, callOptions, CALL_RULES);
    const destination = resolveDestination(target);
    return withDeadline(`The call to ${verb}()`, callOptions, async (deadline) => {
      const { http, directory } = await server.reach(options, false, deadline);
      return deadline.race(directory[verb](destination)).finally(() => http.close());
    });
  };
  return { create: call('create'), delete: call('delete') };
}
