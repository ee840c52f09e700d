// Only the driver's sockets, logins and request codecs are used. The driver's consumer cannot keep a partition until
// its records are acknowledged, and it delivers aborted records when one producer aborts twice within a fetch.
import type * as Kafka from '@platformatic/kafka';
import { requirePeer } from '../../src/transport/toolkit.js';

type Driver = typeof Kafka;

let loaded: Driver | undefined;

export function driver(): Driver {
  loaded ??= requirePeer('@platformatic/kafka', 'Kafka') as Driver;
  return loaded;
}

/** The driver's name for one version of a Kafka request, such as `fetchV13`. */
export type ApiName = { [Name in keyof Driver]: Driver[Name] extends { api: unknown } ? Name : never }[keyof Driver];
export type Request<Name extends ApiName> = Parameters<Driver[Name]['createRequest']>;
export type Response<Name extends ApiName> = ReturnType<Driver[Name]['parseResponse']>;

export const READ_COMMITTED = 1;
