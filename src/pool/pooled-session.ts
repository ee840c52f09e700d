import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import { resolveDestination } from '../message/destination-resolver.js';
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import type { SendDefaults, SendResult } from '../message/outgoing.js';
import type { CallOptions, Deadline } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { InFlight } from '../support/in-flight.js';
import { checkOptions } from '../support/options.js';
import type {
  BrowseOptions,
  MessageProducer,
  Session,
  TemporaryDestination,
  UnsubscribeOptions,
} from '../session/api.js';
import type { ConsumerOptions, MessageConsumer } from '../consumer/api.js';
import { ResourceState } from '../support/resource-state.js';
import { CONSUMER_RULES, planSubscription } from '../consumer/option-rules.js';
import { JmsProducer, asSend } from '../session/jms-producer.js';
import { PooledConsumer } from './pooled-consumer.js';
import type { CachedSession } from './session-cache.js';

/** A borrowed session. Once it is closed, neither it nor anything it made reaches the session's next borrower. */
export class PooledSession implements Session {
  readonly transacted: boolean;
  readonly #cached: CachedSession;
  readonly #release: (options: CallOptions) => Promise<void>;
  readonly #state = new ResourceState('session');
  readonly #consumers = new Set<PooledConsumer>();
  readonly #sends = new InFlight();

  constructor(cached: CachedSession, release: (options: CallOptions) => Promise<void>) {
    this.transacted = cached.session.transacted;
    this.#cached = cached;
    this.#release = release;
  }

  get isOpen(): boolean {
    return this.#state.isOpen && this.#cached.session.isOpen;
  }

  get #session(): Session {
    this.#state.throwIfEnded();
    return this.#cached.session;
  }

  createProducer(destination: Destination | string, defaults?: SendDefaults): MessageProducer {
    return new JmsProducer(this, destination, defaults);
  }

  send(destination: Destination, message: Message, deadline: Deadline, sendId?: string): Promise<SendResult> {
    return asSend(() => this.#sends.track(this.#session.send(destination, message, deadline, sendId)));
  }

  async createConsumer(target: Destination | string, options: ConsumerOptions = {}): Promise<MessageConsumer> {
    checkOptions('createConsumer()', options, CONSUMER_RULES);
    const { destination } = planSubscription(resolveDestination(target), options);
    const session = this.#session;
    const cache = this.#cached.consumers;
    const key = cache?.keyFor(destination, options);
    const consumer =
      (key === undefined ? undefined : cache?.take(key)) ?? (await session.createConsumer(destination, options));
    const pooled = new PooledConsumer(destination, consumer, async (closeOptions) => {
      if (key === undefined || !cache?.put(key, consumer)) await consumer.close(closeOptions);
      this.#consumers.delete(pooled);
    });
    this.#consumers.add(pooled);
    if (!this.#state.isOpen) void pooled.close();
    this.#state.throwIfEnded();
    return pooled;
  }

  createBrowser(queue: Destination | string, options?: BrowseOptions): AsyncIterable<ReceivedMessage> {
    return this.#session.createBrowser(queue, options);
  }

  async createTemporaryQueue(options?: CallOptions): Promise<TemporaryDestination> {
    return this.#session.createTemporaryQueue(options);
  }

  async createTemporaryTopic(options?: CallOptions): Promise<TemporaryDestination> {
    return this.#session.createTemporaryTopic(options);
  }

  async acknowledge(message?: Message, options?: CallOptions): Promise<void> {
    await this.#session.acknowledge(message, options);
  }

  settle(deliveries: readonly TrackedDelivery[]): Promise<void> | undefined {
    return this.#session.settle(deliveries);
  }

  async recover(): Promise<void> {
    return this.#session.recover();
  }

  async commit(options?: CallOptions): Promise<void> {
    return this.#session.commit(options);
  }

  async rollback(options?: CallOptions): Promise<void> {
    return this.#session.rollback(options);
  }

  async unsubscribe(name: string, options?: UnsubscribeOptions): Promise<void> {
    return this.#session.unsubscribe(name, options);
  }

  close(options?: CallOptions): Promise<void> {
    return this.#state.close(options, async (deadline) => {
      const { session, mode } = this.#cached;
      try {
        const closing = Array.from(this.#consumers, (consumer) => consumer.close(deadline.remaining));
        await deadline.race(Promise.all([...closing, this.#sends.idle()]));
        // Once the consumers are closed, a rollback or recover requeues the unacknowledged messages.
        if (mode === 'transacted') await session.rollback(deadline.remaining);
        if (mode === 'client') await deadline.race(session.recover());
      } catch (error) {
        logIgnored('resetting a session for its next borrower', error);
        await session.close(deadline.remaining);
      }
      await this.#release(deadline.remaining);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
