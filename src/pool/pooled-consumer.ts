import type { Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import type { CallOptions } from '../support/deadline.js';
import type { MessageConsumer, WaitOptions } from '../consumer/api.js';
import { receiveUntilClosed } from '../consumer/jms-consumer.js';
import { ResourceState } from '../support/resource-state.js';

/** A consumer of a borrowed session. */
export class PooledConsumer implements MessageConsumer {
  readonly destination: Destination;
  readonly #consumer: MessageConsumer;
  readonly #release: (options: CallOptions) => Promise<void>;
  readonly #state = new ResourceState('consumer');

  constructor(destination: Destination, consumer: MessageConsumer, release: (options: CallOptions) => Promise<void>) {
    this.destination = destination;
    this.#consumer = consumer;
    this.#release = release;
  }

  get isOpen(): boolean {
    return this.#state.isOpen && this.#consumer.isOpen;
  }

  get isIdle(): boolean {
    return this.#consumer.isIdle;
  }

  get tracker(): MessageConsumer['tracker'] {
    return this.#consumer.tracker;
  }

  get flow(): MessageConsumer['flow'] {
    return this.#consumer.flow;
  }

  async receive(options?: WaitOptions): Promise<ReceivedMessage | undefined> {
    this.#state.throwIfEnded();
    return this.#consumer.receive(options);
  }

  [Symbol.asyncIterator](): AsyncIterator<ReceivedMessage> {
    return receiveUntilClosed(this, this.#state);
  }

  close(options?: CallOptions): Promise<void> {
    return this.#state.close(options, (deadline) => this.#release(deadline.remaining));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
