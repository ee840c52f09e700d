import {
  compileSelector,
  noop,
  type Delivery,
  type Destination,
  type JmsError,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';

interface QueueConsumer {
  readonly options: SubscribeOptions;
  readonly matches: (message: ReceivedMessage) => boolean;
  readonly unacked: Set<Delivery>;
  demand: number;
}

/**
 * A temporary queue that is emulated with a topic subscription. Only the connection that created it consumes from it,
 * so its messages are queued in this process.
 */
export class EmulatedTemporaryQueue {
  readonly #destination: Destination;
  readonly #consumers = new Set<QueueConsumer>();
  #waiting = new Set<Delivery>();
  #source: TransportSubscription | undefined;
  #isDispatching = false;
  #endReason: JmsError | undefined;

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  async open(subscribe: (options: SubscribeOptions) => Promise<TransportSubscription>): Promise<void> {
    this.#source = await subscribe({
      destination: { ...this.#destination, kind: 'topic' },
      ...{ selector: undefined, subscription: undefined, noLocal: false, exclusive: false },
      ...{ window: 200, concurrency: undefined, keepsOrder: false, holdsOne: false, onUnreadable: noop },
      onDelivery: (delivery) => {
        this.#waiting.add({
          ...delivery,
          message: Object.freeze({ ...delivery.message, destination: this.#destination }),
        });
        this.#dispatch();
      },
      onLost: (error) => this.#end(error),
    });
  }

  subscribe(options: SubscribeOptions): TransportSubscription {
    if (this.#endReason) throw this.#endReason;
    const consumer = {
      options,
      matches: compileSelector(options.selector ?? ''),
      unacked: new Set<Delivery>(),
      demand: 0,
    };
    this.#consumers.add(consumer);
    return {
      demand: (calls) => {
        consumer.demand = calls;
        this.#dispatch();
      },
      drain: async () => this.#source?.drain(),
      close: async () => {
        this.#consumers.delete(consumer);
        this.#waiting = new Set([...consumer.unacked, ...this.#waiting]);
        this.#dispatch();
      },
    };
  }

  async delete(reason: JmsError): Promise<void> {
    this.#end(reason);
    await this.#source?.close([]);
  }

  #dispatch(): void {
    // A delivery changes the consumer's demand, which calls this method again.
    if (this.#isDispatching) return;
    this.#isDispatching = true;
    for (const consumer of this.#consumers) {
      for (const delivery of this.#waiting) {
        if (consumer.demand === 0) break;
        if (!consumer.matches(delivery.message)) continue;
        this.#waiting.delete(delivery);
        consumer.unacked.add(delivery);
        consumer.options.onDelivery({
          ...delivery,
          accept: () => {
            consumer.unacked.delete(delivery);
            return delivery.accept();
          },
        });
      }
    }
    this.#isDispatching = false;
    this.#source?.demand?.([...this.#consumers].reduce((sum, { demand }) => sum + demand, 0));
  }

  #end(reason: JmsError): void {
    this.#endReason ??= reason;
    for (const { options } of this.#consumers) options.onLost(reason);
    this.#consumers.clear();
  }
}
