import { artemis } from './artemis.js';
import { classic } from './classic.js';
import type { Dialect } from './dialect.js';
import { generic } from './generic.js';
import { hornetq } from './hornetq.js';

/** Chooses the dialect by the `server` header of the CONNECTED frame. */
export function dialectOf(server: string): Dialect {
  if (/artemis/i.test(server)) return artemis;
  if (/^ActiveMQ\//.test(server)) return classic;
  return /^HornetQ\//.test(server) ? hornetq : generic;
}
