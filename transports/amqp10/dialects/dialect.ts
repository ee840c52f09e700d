import type { BrokerTraits, Capabilities, Destination } from '../../../src/transport/toolkit.js';

/** How one broker differs from another behind AMQP 1.0. */
export interface Dialect {
  readonly broker: string;
  readonly traits?: BrokerTraits;
  readonly capabilities: Capabilities;
  /** Properties that the broker adds for its own use. */
  readonly ownProperties: readonly string[];
  /** The property by which the broker drops a message that it has had before. */
  readonly duplicateProperty?: string;
  /** Refuses a name that the broker would read as something other than a name. */
  addressOf(destination: Destination): string;
  /** `type` is the JMS mapping's annotation, where the sender set one. */
  destinationAt(address: string, type: number | undefined): Destination;
  /** Where the broker says that it moved a message from. `to` is the address that the sender gave. */
  originOf?(to: string | undefined, source: Destination, noted: (name: string) => unknown): Destination | undefined;
  selectorFor(selector: string, destination: Destination): string;
  readonly quirks: Quirks;
}

interface Quirks {
  /**
   * The broker forgets a raised delivery count when a link detaches, but raises all of a session's when that ends.
   * Each subscription then has a session to itself.
   */
  readonly countsAtSessionEnd?: true;
  /** The broker offers delivery delay even when its scheduler is off, and then ignores it. */
  readonly mayLackScheduler?: true;
  /** The broker overlooks a request to drain that comes just as it finishes the one before. */
  readonly mayMissDrain?: true;
  /** A send to a temporary queue that is gone makes the broker create a permanent queue of that name. */
  readonly recreatesTemporaryQueues?: true;
}
