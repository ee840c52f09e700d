import { isDirectReplyTo, type Route } from './routes.js';
import type { Topology } from './topology.js';

/** Where the sends of one transaction go, which decides whether it can commit in one step. */
export class TransactionDestinations {
  readonly #topology: Topology;
  readonly #queues = new Set<string>();
  #hasExchange = false;

  constructor(topology: Topology) {
    this.#topology = topology;
  }

  /** A temporary queue is always classic, and an exchange may lead to any queue. */
  add(route: Route, isTemporary: boolean): void {
    if (route.exchange !== '') this.#hasExchange = true;
    else if (!isTemporary && !isDirectReplyTo(route)) this.#queues.add(route.routingKey);
  }

  async areAllClassic(): Promise<boolean> {
    const answers = await Promise.all(Array.from(this.#queues, (name) => this.#topology.isSurelyClassic(name)));
    return !this.#hasExchange && !answers.includes(false);
  }

  clear(): void {
    this.#queues.clear();
    this.#hasExchange = false;
  }
}
