import type { Message } from '../message/message.js';
import { waitFor, type CallOptions, type Deadline } from '../support/deadline.js';
import { JmsError } from '../support/errors.js';
import type { TransportSession } from '../transport/port.js';
import type { ConsumerOptions } from './api.js';
import { JmsConsumer, type ConsumerOwner } from './jms-consumer.js';
import { accept, type UnackedDelivery, type PrefetchBuffer } from './prefetch-buffer.js';
import type { SubscriptionPlan } from './option-rules.js';
import { Unacknowledged, redeliver } from './unacknowledged.js';

type Settle = (helds: readonly UnackedDelivery[]) => Promise<unknown>;

/** The receiving half of a session: its consumers, and what they have handed over. */
export class SessionConsumers implements ConsumerOwner {
  readonly acknowledgesOnReceipt: boolean;
  readonly #consumers = new Set<JmsConsumer>();
  readonly #lingering = new Set<JmsConsumer>();
  readonly #unacknowledged = new Unacknowledged();
  /** What a commit or an acknowledgement has taken and not yet finished with. */
  readonly #settling = new Set<readonly UnackedDelivery[]>();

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

  /** Acknowledges one message, or all. Returns a promise only if there is something to wait for. */
  acknowledge(message: Message | undefined, options: CallOptions | undefined): Promise<void> | undefined {
    if (message !== undefined && !this.#unacknowledged.knows(message)) {
      throw new JmsError(
        'ILLEGAL_STATE',
        'This session did not receive that message. Pass the object that receive() gave.',
      );
    }
    const helds = this.#unacknowledged.take(message);
    const answers = helds.map(accept);
    if (this.#lingering.size === 0 && answers.every((answer) => answer === undefined)) return undefined;
    return this.#settle(helds, () =>
      waitFor('Acknowledging', options, Promise.all(answers.filter((answer) => answer !== undefined))),
    );
  }

  settleAll(settle: Settle): Promise<void> {
    return this.#settle(this.#unacknowledged.take(), settle);
  }

  /** The consumers that lingered for the sake of these messages are detached afterwards. */
  async #settle(helds: readonly UnackedDelivery[], settle: Settle): Promise<void> {
    this.#settling.add(helds);
    try {
      await settle(helds);
    } finally {
      this.#settling.delete(helds);
      if (this.#lingering.size > 0) await this.#detachUnneeded();
    }
  }

  lose(error: JmsError): void {
    for (const consumer of this.#consumers) consumer.lose(error);
  }

  /** Returns everything to the broker. */
  async close(): Promise<void> {
    const closing = Promise.all(Array.from(this.#consumers, (consumer) => consumer.close()));
    redeliver(this.#unacknowledged.take());
    await closing;
    await Promise.all(Array.from(this.#consumers, (consumer) => consumer.detach()));
  }

  handedOver(held: UnackedDelivery): void {
    if (!this.acknowledgesOnReceipt) this.#unacknowledged.add(held);
  }

  unsettledFrom(inbox: PrefetchBuffer): number {
    return this.#unacknowledged.countFrom(inbox);
  }

  dependsOn(inbox: PrefetchBuffer): boolean {
    if (this.unsettledFrom(inbox) > 0) return true;
    return [...this.#settling].some((helds) => helds.some((held) => held.inbox === inbox));
  }

  lingers(consumer: JmsConsumer): void {
    this.#lingering.add(consumer);
  }

  detached(consumer: JmsConsumer): void {
    this.#consumers.delete(consumer);
    this.#lingering.delete(consumer);
  }

  async #detachUnneeded(): Promise<void> {
    const unneeded = [...this.#lingering].filter((consumer) => !this.dependsOn(consumer.inbox));
    await Promise.all(unneeded.map((consumer) => consumer.detach()));
  }
}
