import { SendWindow, type Deadline, type Message } from '../../src/transport/toolkit.js';
import type { AmqpSocket } from './amqp-socket.js';
import { Publisher, type Outgoing } from './publisher.js';

/** How many dead letters for one destination may await their confirm. Each takes a channel. */
const MAX_UNCONFIRMED = 8;

/** What a subscription knows about where a dead letter comes from. */
export interface DeadLetterSource {
  consumesOriginOf(deadLetter: Message): boolean;
  hasReceived(deadLetter: Message): boolean;
}

/**
 * Publishes each dead letter alone on a confirm channel. The broker refuses a message by closing its channel, which
 * fails every other send on it, and a refused dead letter is retried for as long as its listener runs.
 */
export class DeadLetterPublisher {
  readonly #socket: AmqpSocket;
  readonly #socketWindow: SendWindow;
  readonly #idlePublishers: Publisher[] = [];
  /** Each destination has its own limit, so that a queue that never confirms delays no other queue's dead letters. */
  readonly #limits = new Map<string, { readonly window: SendWindow; sends: number }>();

  /** `socketWindow` limits all sends on the socket, and is paused during a resource alarm. */
  constructor(socket: AmqpSocket, socketWindow: SendWindow) {
    this.#socket = socket;
    this.#socketWindow = socketWindow;
  }

  async publish(outgoing: Outgoing, deadline: Deadline): Promise<void> {
    const key = JSON.stringify([outgoing.exchange, outgoing.routingKey]);
    const limit = this.#limits.get(key) ?? { window: new SendWindow(MAX_UNCONFIRMED), sends: 0 };
    this.#limits.set(key, limit);
    // A write counts in its own right, because it may still await its confirm after the deadline has ended the call.
    const counted = async (work: () => Promise<void>) => {
      limit.sends++;
      try {
        await work();
      } finally {
        limit.sends--;
        if (limit.sends === 0) this.#limits.delete(key);
      }
    };
    const write = () => counted(() => this.#publishAlone(outgoing));
    await counted(() => this.#socketWindow.send(deadline, () => limit.window.send(deadline, write)));
  }

  async #publishAlone(outgoing: Outgoing): Promise<void> {
    const publisher = this.#idlePublishers.pop() ?? new Publisher(this.#socket);
    try {
      await publisher.publish(outgoing);
    } finally {
      this.#idlePublishers.push(publisher);
    }
  }
}
