import type { Destination } from '../../message/destination.js';
import type { ReceivedMessage } from '../../message/message.js';
import type { CallOptions } from '../../support/deadline.js';
import type { MessageConsumer, WaitOptions } from '../api.js';
import { receiveUntilClosed } from '../consumer.js';
import { ResourceState } from '../../support/resource-state.js';

/** A consumer of a borrowed session. */
export class ConsumerLease implements MessageConsumer {
  readonly destination: Destination;
  readonly #consumer: MessageConsumer;
  readonly #giveBack: (options: CallOptions) => Promise<void>;
  readonly #lifetime = new ResourceState('consumer');

  constructor(destination: Destination, consumer: MessageConsumer, giveBack: (options: CallOptions) => Promise<void>) {
    this.destination = destination;
    this.#consumer = consumer;
    this.#giveBack = giveBack;
  }

  get isOpen(): boolean {
    return this.#lifetime.isOpen && this.#consumer.isOpen;
  }

  get isIdle(): boolean {
    return this.#consumer.isIdle;
  }

  resize(prefetch: number): void {
    this.#consumer.resize(prefetch);
  }

  poll(): ReceivedMessage | undefined {
    return this.#lifetime.isOpen ? this.#consumer.poll() : undefined;
  }

  async receive(options?: WaitOptions): Promise<ReceivedMessage | undefined> {
    this.#lifetime.throwIfEnded();
    return this.#consumer.receive(options);
  }

  [Symbol.asyncIterator](): AsyncIterator<ReceivedMessage> {
    return receiveUntilClosed(this, this.#lifetime);
  }

  close(options?: CallOptions): Promise<void> {
    return this.#lifetime.close(options, (deadline) => this.#giveBack(deadline.remaining));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
