import type { Connection } from 'rhea';
import { artemis } from './artemis.js';
import { classic } from './classic.js';
import type { Dialect } from './dialect.js';
import { generic } from './generic.js';

/** Chooses the dialect by the properties and capabilities in the server's open frame. */
export function dialectOf(connection: Connection): Dialect {
  const { product } = (connection.properties ?? {}) as { product?: unknown };
  if (product === 'ActiveMQ') return classic;
  if (typeof product === 'string' && /artemis/i.test(product)) return artemis;
  return generic([connection.offered_capabilities as unknown].flat());
}
