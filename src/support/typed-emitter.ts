import { EventEmitter } from 'node:events';
import type { EventMap, default as TypedEmitterModule } from 'typed-emitter';

/** A Node.js emitter with typed events. The package is a development dependency, so no public type may mention this. */
export type TypedEmitter<Events extends EventMap> = TypedEmitterModule.default<Events>;

/** The emitter has no limit on listeners, because any number of clients and borrowers may share one source of events. */
export const createEmitter = <Events extends EventMap>(): TypedEmitter<Events> =>
  new EventEmitter().setMaxListeners(0) as unknown as TypedEmitter<Events>;
