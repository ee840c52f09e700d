import type * as Api from '@opentelemetry/api';
import type { ClientObserver, ObservedClient } from '../middleware/client-observer.js';
import { destinationAttributes, errorTypeOf } from './attributes.js';
import type { Instruments } from './instruments.js';

/** Records the metrics that only a client knows: its connection, and what its listeners give up or hold. */
export class ClientMetrics {
  readonly #system: Api.Attributes;
  readonly #instruments: () => Instruments;
  readonly #clients = new Set<ObservedClient>();
  /** The middleware of a template without a client knows nothing of a connection. */
  #hasHadClient = false;

  constructor(system: string, instruments: () => Instruments) {
    this.#system = { 'messaging.system': system };
    this.#instruments = instruments;
  }

  observe(client: ObservedClient): ClientObserver {
    this.#clients.add(client);
    this.#hasHadClient = true;
    // Asking for the instruments registers the gauges with the meter provider of the moment.
    this.#instruments();
    return {
      connected: () => void this.#instruments(),
      reconnectFailed: () => void this.#instruments(),
      disconnected: () => this.#instruments().connectionLosses.add(1, this.#system),
      gaveUp: ({ outcome, destination, error, listener }) =>
        this.#instruments().deadLetters.add(1, {
          ...this.#system,
          ...destinationAttributes(destination),
          ...(listener !== undefined && { 'jmskit.listener': listener }),
          'jmskit.outcome': outcome,
          'error.type': errorTypeOf(error),
        }),
      closed: () => void this.#clients.delete(client),
    };
  }

  /** Reads the gauges. Clients that share the middleware are connected only if all of them are. */
  collect(result: Api.BatchObservableResult, { connected, held, circuitOpen }: Instruments): void {
    const clients = [...this.#clients];
    const isConnected = clients.length > 0 && clients.every((client) => client.isConnected());
    if (this.#hasHadClient) result.observe(connected, Number(isConnected), this.#system);
    for (const listener of clients.flatMap((client) => client.listeners())) {
      const attributes = {
        ...this.#system,
        ...destinationAttributes(listener.destination),
        'jmskit.listener': listener.name,
      };
      result.observe(held, listener.held, attributes);
      if (listener.isCircuitOpen !== undefined) result.observe(circuitOpen, Number(listener.isCircuitOpen), attributes);
    }
  }
}
