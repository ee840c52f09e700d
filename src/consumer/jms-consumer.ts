import { describeDestination, type Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import { CALL_RULES, waitFor, type CallOptions, type Deadline } from '../support/deadline.js';
import { ignore, type JmsError } from '../support/errors.js';
import { checkOptions } from '../support/options.js';
import type { TransportSession, TransportSubscription } from '../transport/port.js';
import type { ConsumerOptions, MessageConsumer, WaitOptions } from './api.js';
import { PrefetchBuffer, accept, type UnackedDelivery } from './prefetch-buffer.js';
import { ResourceState } from '../support/resource-state.js';
import type { SubscriptionPlan } from './option-rules.js';

export const DEFAULT_WAIT = 5_000;

/** What a consumer needs of its session. */
export interface ConsumerOwner {
  readonly acknowledgesOnReceipt: boolean;
  handedOver(held: UnackedDelivery): void;
  /** How many messages from this inbox it has handed over and not settled. */
  unsettledFrom(inbox: PrefetchBuffer): number;
  /** Whether messages from this inbox may still be acknowledged or committed. */
  dependsOn(inbox: PrefetchBuffer): boolean;
  /** The consumer is closed, and waits for `detach()`. */
  lingers(consumer: JmsConsumer): void;
  detached(consumer: JmsConsumer): void;
}

export class JmsConsumer implements MessageConsumer {
  readonly destination: Destination;
  readonly inbox: PrefetchBuffer;
  readonly #options: ConsumerOptions;
  readonly #owner: ConsumerOwner;
  readonly #state = new ResourceState('consumer');
  #subscription: TransportSubscription | undefined;
  #detaching: Promise<void> | undefined;
  #unreported: JmsError | undefined;

  constructor(destination: Destination, options: ConsumerOptions, owner: ConsumerOwner) {
    this.destination = destination;
    this.#options = options;
    this.#owner = owner;
    const inHand = options.concurrency === undefined ? undefined : () => owner.unsettledFrom(this.inbox);
    this.inbox = new PrefetchBuffer(options.prefetch ?? 0, (held) => owner.handedOver(held), inHand);
  }

  async subscribe(session: TransportSession, plan: SubscriptionPlan, deadline: Deadline): Promise<void> {
    const { prefetch = 0, concurrency, exclusive = false, keepsOrder = false, onUnreadable } = this.#options;
    const subscribing = session.subscribe({
      ...plan,
      window: prefetch,
      concurrency,
      holdsOne: this.#options.holdsOne ?? this.#owner.acknowledgesOnReceipt,
      exclusive,
      keepsOrder,
      onUnreadable: onUnreadable ?? ((error) => (this.#unreported = error)),
      onDelivery: (delivery) => this.inbox.add(delivery),
      onLost: (error) => this.lose(error),
    });
    this.#subscription = await deadline.race(subscribing, (late) => late.close([]));
    this.inbox.start(this.#subscription);
  }

  get isOpen(): boolean {
    return this.#state.isOpen;
  }

  get isIdle(): boolean {
    return this.inbox.isIdle && !this.#owner.dependsOn(this.inbox);
  }

  resize(prefetch: number): void {
    this.#subscription?.resize?.(prefetch);
    this.inbox.resize(prefetch);
  }

  poll(): ReceivedMessage | undefined {
    return this.inbox.poll()?.message;
  }

  async receive(options: WaitOptions = {}): Promise<ReceivedMessage | undefined> {
    checkOptions('receive()', options, CALL_RULES);
    this.#state.throwIfEnded();
    const held = await this.inbox.take(options.timeout ?? DEFAULT_WAIT, options.signal);
    const unreported = held === undefined && this.isOpen ? this.#unreported : undefined;
    if (unreported !== undefined) {
      this.#unreported = undefined;
      throw unreported;
    }
    if (held !== undefined && this.#owner.acknowledgesOnReceipt) {
      // If this fails, the broker delivers the message again. That is a duplicate; withholding it could be a loss.
      const answer = accept(held);
      if (answer !== undefined) await waitFor('Acknowledging', undefined, answer).catch(ignore);
    }
    return held?.message;
  }

  [Symbol.asyncIterator](): AsyncIterator<ReceivedMessage> {
    return receiveUntilClosed(this, this.#state);
  }

  lose(error: JmsError): void {
    if (!this.#state.lose(error)) return;
    this.inbox.stop(error);
    this.#options.onLost?.(error);
  }

  /** JMS lets a session acknowledge or commit what a closed consumer received, so its subscription may linger. */
  close(options?: CallOptions): Promise<void> {
    const closing = this.#state.close(options, async (deadline) => {
      if (this.#owner.dependsOn(this.inbox)) this.#owner.lingers(this);
      else await deadline.race(this.detach());
    });
    this.inbox.stop();
    return closing;
  }

  /** Ends the subscription, and so returns what is in the inbox to the broker. */
  detach(): Promise<void> {
    return (this.#detaching ??= this.#unsubscribe().catch(ignore));
  }

  async #unsubscribe(): Promise<void> {
    try {
      const attempted = this.inbox.takeAll().filter((held) => held.attempted);
      if (this.#state.loss !== undefined || this.#subscription === undefined) return;
      const closing = this.#subscription.close(attempted.map((held) => held.delivery));
      await waitFor(`Unsubscribing from ${describeDestination(this.destination)}`, undefined, closing);
    } finally {
      this.#owner.detached(this);
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

export async function* receiveUntilClosed(
  consumer: MessageConsumer,
  state: ResourceState,
): AsyncGenerator<ReceivedMessage> {
  // A lost consumer is asked once more, so that the loop ends with the reason.
  while (!state.isClosed) {
    const message = await consumer.receive({ timeout: Infinity });
    if (message === undefined) return;
    yield message;
  }
}
