import type { ListenerContainer } from '../listener/listener-container.js';
import {
  OBSERVE_CLIENT,
  type ClientObserver,
  type GivenUpMessage,
  type ObservingMiddleware,
} from '../middleware/client-observer.js';
import type { Middleware } from '../middleware/middleware.js';
import { logIgnored } from '../support/debug.js';

export interface ObservedParts {
  readonly isConnected: () => boolean;
  readonly containers: () => readonly ListenerContainer[];
  /** The middleware of the whole client. Any other observes only the listeners that have it. */
  readonly clientMiddleware: readonly Middleware[];
}

/** Tells the middleware that observes a client, such as that of `jmskit/otel`, what happens in it. */
export class ClientObservers {
  readonly #parts: ObservedParts;
  readonly #observers = new Map<Middleware, ClientObserver>();

  constructor(parts: ObservedParts) {
    this.#parts = parts;
    this.add(parts.clientMiddleware);
  }

  add(list: readonly ObservingMiddleware[]): void {
    for (const middleware of list) {
      if (this.#observers.has(middleware)) continue;
      const listeners = () =>
        this.#containersWith(middleware).map(({ name, destination, held, endpoint: { circuitBreaker } }) => ({
          name,
          destination,
          held,
          isCircuitOpen: circuitBreaker && !circuitBreaker.isClosed,
        }));
      const observer = middleware[OBSERVE_CLIENT]?.({ isConnected: this.#parts.isConnected, listeners });
      if (observer !== undefined) this.#observers.set(middleware, observer);
    }
  }

  notify(event: 'connected' | 'disconnected' | 'reconnectFailed' | 'closed'): void {
    this.#forEach((observer) => observer[event]());
  }

  /** `applied` is the middleware of the handler that has given the message up. */
  gaveUp(message: GivenUpMessage, applied = this.#parts.clientMiddleware): void {
    this.#forEach((observer, middleware) => {
      if (applied.includes(middleware)) observer.gaveUp(message);
    });
  }

  #containersWith(middleware: Middleware): ListenerContainer[] {
    return this.#parts
      .containers()
      .filter(({ endpoint }) => endpoint.settings.handlers.some((handler) => handler.middleware.includes(middleware)));
  }

  /** A broken observer must not cost a message. */
  #forEach(call: (observer: ClientObserver, middleware: Middleware) => void): void {
    for (const [middleware, observer] of this.#observers) {
      try {
        call(observer, middleware);
      } catch (error) {
        logIgnored('notifying an observer', error);
      }
    }
  }
}
