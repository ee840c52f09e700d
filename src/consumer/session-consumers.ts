import type { Message } from '../message/message.js';
import { waitFor, type CallOptions, type Deadline } from '../support/deadline.js';
import { JmsError } from '../support/errors.js';
import type { TransportSession } from '../transport/port.js';
import type { ConsumerOptions } from './api.js';
import { isHandedOver } from './delivery-state.js';
import { accept, type TrackedDelivery } from './delivery-tracker.js';
import { JmsConsumer, type ConsumerOwner } from './jms-consumer.js';
import type { SubscriptionPlan } from './option-rules.js';

/** The receiving half of a session: its consumers, and the settling of what they have handed over. */
export class SessionConsumers implements ConsumerOwner {
  readonly acknowledgesOnReceipt: boolean;
  readonly #consumers = new Set<JmsConsumer>();
  /** The closed consumers whose subscriptions stay until their messages are settled. */
  readonly #awaitingUnsubscribe = new Set<JmsConsumer>();
  /** The delivery behind each message that `receive()` has returned, for `acknowledge(message)`. */
  readonly #received = new WeakMap<Message, TrackedDelivery>();
  /** The deliveries of each acknowledgement, commit and rollback that is under way. */
  readonly #settlements = new Set<readonly TrackedDelivery[]>();

  constructor(acknowledgesOnReceipt: boolean) {
    this.acknowledgesOnReceipt = acknowledgesOnReceipt;
  }

  async open(
    session: TransportSession,
    plan: SubscriptionPlan,
    options: ConsumerOptions,
    deadline: Deadline,
  ): Promise<JmsConsumer> {
    const consumer = new JmsConsumer(plan.destination, options, this);
    await consumer.subscribe(session, plan, deadline);
    this.#consumers.add(consumer);
    return consumer;
  }

  /** The unacknowledged deliveries that a call on the whole session covers, or the one of the given message. */
  unacknowledged(message?: Message): TrackedDelivery[] {
    if (message === undefined) {
      const covered = [...this.#consumers].filter((consumer) => !consumer.isSettledByListener);
      return covered.flatMap(({ tracker }) => tracker.listHandedOver());
    }
    const tracked = this.#received.get(message);
    if (tracked === undefined) {
      throw new JmsError(
        'ILLEGAL_STATE',
        'This session did not receive that message. Pass the object that receive() gave.',
      );
    }
    return isHandedOver(tracked.state) ? [tracked] : [];
  }

  /** Returns a promise only if there is something to wait for. */
  acknowledge(deliveries: readonly TrackedDelivery[], options?: CallOptions): Promise<void> | undefined {
    let answers: Promise<void>[] | undefined;
    for (const tracked of deliveries) {
      const answer = accept(tracked);
      tracked.tracker.transition(tracked, answer === undefined ? 'settled' : 'settling');
      if (answer === undefined) continue;
      answers ??= [];
      answers.push(answer);
    }
    if (answers === undefined && this.#awaitingUnsubscribe.size === 0) return undefined;
    const answered = Promise.all(answers ?? []);
    return this.settle(deliveries, () => waitFor('Acknowledging', options, answered));
  }

  /** Runs an acknowledgement, commit or rollback. Closed consumers that stayed for these deliveries then unsubscribe. */
  async settle(deliveries: readonly TrackedDelivery[], work: () => Promise<unknown>): Promise<void> {
    this.#settlements.add(deliveries);
    for (const tracked of deliveries) tracked.tracker.transition(tracked, 'settling');
    try {
      await work();
    } finally {
      this.#settlements.delete(deliveries);
      for (const tracked of deliveries) tracked.tracker.transition(tracked, 'settled');
      if (this.#awaitingUnsubscribe.size > 0) await this.#unsubscribeUnneeded();
    }
  }

  /** Returns each delivery to the front of its consumer's buffer. */
  redeliver(deliveries: readonly TrackedDelivery[]): void {
    for (const { tracker, flow } of this.#consumers) {
      const own = deliveries.filter((tracked) => tracked.tracker === tracker);
      if (own.length === 0) continue;
      tracker.redeliver(own);
      flow.serveWaiters();
    }
  }

  lose(error: JmsError): void {
    for (const consumer of this.#consumers) consumer.lose(error);
  }

  /** Closes every consumer, which requeues all unacknowledged messages. */
  async close(): Promise<void> {
    const closing = Promise.all(Array.from(this.#consumers, (consumer) => consumer.close()));
    this.redeliver(this.unacknowledged());
    await closing;
    await Promise.all(Array.from(this.#consumers, (consumer) => consumer.unsubscribe()));
  }

  received(tracked: TrackedDelivery): void {
    this.#received.set(tracked.message, tracked);
  }

  dependsOn({ tracker }: JmsConsumer): boolean {
    if (tracker.handedOver > 0) return true;
    return [...this.#settlements].some((deliveries) => deliveries.some((tracked) => tracked.tracker === tracker));
  }

  deferUnsubscribe(consumer: JmsConsumer): void {
    this.#awaitingUnsubscribe.add(consumer);
  }

  unsubscribed(consumer: JmsConsumer): void {
    this.#consumers.delete(consumer);
    this.#awaitingUnsubscribe.delete(consumer);
  }

  async #unsubscribeUnneeded(): Promise<void> {
    const unneeded = [...this.#awaitingUnsubscribe].filter((consumer) => !this.dependsOn(consumer));
    await Promise.all(unneeded.map((consumer) => consumer.unsubscribe()));
  }
}
