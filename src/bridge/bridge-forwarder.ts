import { OrderedSender, type BatchSendResult, type OutboundMessage } from '../forwarding/ordered-sender.js';
import { JmsError, type Message, type ReceivedMessage } from '../index.js';
import type { Failure } from '../message/dead-letter.js';
import { describeDestination, destinationKey } from '../message/destination.js';
import { fingerprintOf } from '../message/fingerprint.js';
import { messageRule, withProperties } from '../message/outgoing.js';
import { sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { causesOf, hasCode, reasonOf } from '../support/errors.js';
import { checkValue } from '../support/options.js';
import type { EventPublisher } from '../support/event-publisher.js';
import type { BridgeEvents } from './api.js';
import type { SourceConsumer } from './source-consumer.js';
import type { BridgeSettings } from './settings.js';

/**
 * How often the target has to refuse a message before it is dead-lettered. One refusal proves nothing, because a broker
 * that is shutting down refuses good messages too.
 */
const MAX_REFUSALS = 10;

/**
 * Holds the duplicate id on the forwarded copy. If that copy ever returns to the source, the property gives it a new
 * duplicate id, so the target does not drop it.
 */
const HOP_PROPERTY = 'jmskitHop';

interface PendingForward extends OutboundMessage {
  readonly original: ReceivedMessage;
}

/**
 * Sends batches to the target. During an outage of the target it keeps the batch and retries, which preserves order.
 */
export class BridgeForwarder {
  readonly #settings: BridgeSettings;
  readonly #events: EventPublisher<BridgeEvents>;
  readonly #stopping: AbortSignal;
  readonly #acknowledgesFirst: boolean;
  #sender: OrderedSender | undefined;

  constructor(settings: BridgeSettings, events: EventPublisher<BridgeEvents>, stopping: AbortSignal) {
    this.#settings = settings;
    this.#events = events;
    this.#stopping = stopping;
    this.#acknowledgesFirst = settings.guarantee === 'atMostOnce';
  }

  /** Fails if the source fails, or if the bridge is stopped during an outage. */
  async forward(consumer: SourceConsumer, batch: readonly ReceivedMessage[]): Promise<void> {
    const pending: PendingForward[] = [];
    for (const original of batch) {
      const prepared = await this.#prepare(consumer, original);
      if (prepared !== undefined) pending.push(prepared);
      else if (!this.#acknowledgesFirst) await consumer.acknowledge([original]);
    }
    if (!this.#acknowledgesFirst) return this.#deliver(consumer, pending);
    await this.#retry('target', consumer, () => this.#connect());
    await consumer.acknowledge(batch).catch((error: unknown) => {
      // After a rollback the source still has the messages, so none is lost.
      if (!hasCode(error, 'TRANSACTION_ROLLED_BACK')) this.#reportUnconfirmed(pending, error);
      throw error;
    });
    await this.#deliver(consumer, pending).catch((error: unknown) => {
      this.#reportUnconfirmed(pending, error);
      throw error;
    });
  }

  async #prepare(consumer: SourceConsumer, original: ReceivedMessage): Promise<PendingForward | undefined> {
    const { transform, to } = this.#settings;
    try {
      const duplicateId = this.#duplicateIdOf(original);
      const message = transform ? await transform(original) : original;
      if (message !== null) {
        checkValue('What the transform returns, if it is not null,', message, messageRule);
        const stamped = duplicateId ? withProperties(message, undefined, { [HOP_PROPERTY]: duplicateId }) : message;
        return { destination: to, message: withoutTemporaryReplyTo(stamped), duplicateId, original };
      }
      this.#events.emit('dropped', { message: original });
    } catch (error) {
      await this.#deadLetter(consumer, original, { error, attempts: 1 });
    }
    return undefined;
  }

  /** A message id may be reused on purpose, as by a replay, so the duplicate id covers the content too. */
  #duplicateIdOf(message: ReceivedMessage): string | undefined {
    const { guarantee, from, consumerOptions } = this.#settings;
    if (guarantee !== 'onceOnly') return undefined;
    if (message.messageId === undefined) {
      throw new JmsError(
        'INVALID_ARGUMENT',
        'A message without an id cannot be told from its duplicate. Have its sender set one.',
      );
    }
    // The properties that a broker adds may differ from one delivery to the next, so they are left out.
    const properties = Object.entries(message.properties).filter(([name]) => !/^(?:_|JMS)/.test(name));
    return fingerprintOf(message, destinationKey(from), consumerOptions.subscription, properties.map(String).sort());
  }

  /** Removes each message from `pending` once it has been forwarded, dead-lettered or reported as unconfirmed. */
  async #deliver(consumer: SourceConsumer, pending: PendingForward[]): Promise<void> {
    let size = pending.length;
    let attempt = 0;
    let refusals = 0;
    while (pending.length > 0) {
      if (!this.#acknowledgesFirst) await consumer.throwIfLost();
      const { ids, failure } = await this.#send(pending.slice(0, size));
      const done = pending.splice(0, ids.length).map(({ original }) => original);
      done.forEach((message, index) =>
        this.#events.emit('forwarded', { message, sourceId: message.messageId, targetId: ids[index] as string }),
      );
      if (!this.#acknowledgesFirst) await consumer.acknowledge(done);
      if (done.length > 0) {
        attempt = 0;
        refusals = 0;
      }
      if (failure === undefined) continue;

      const { error, inDoubt } = failure;
      // A destination name that the target cannot use is not the fault of the message.
      const isBadName = reasonOf(error).includes(`name of the ${describeDestination(this.#settings.to)}`);
      const isUnsendable = hasCode(error, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE') && !isBadName;
      const isRefused = causesOf(error).some((cause) => hasCode(cause, 'BROKER_REFUSED'));
      const mayBeLost = this.#acknowledgesFirst && inDoubt > 0;
      if (size === 1 && isRefused && !isUnsendable && !mayBeLost) refusals++;
      if (mayBeLost) this.#reportUnconfirmed(pending.splice(0, inDoubt), error);
      else if (size === 1 && (isUnsendable || refusals >= MAX_REFUSALS)) {
        const { original } = pending[0] as PendingForward;
        await this.#deadLetter(consumer, original, { error, attempts: Math.max(refusals, 1) });
        pending.shift();
        if (!this.#acknowledgesFirst) await consumer.acknowledge([original]);
        attempt = 0;
        refusals = 0;
      } else if (!isUnsendable) {
        attempt++;
        await this.#backOff('target', error, attempt);
      }
      // The rest is sent one message at a time, to find the message at fault and to avoid repeating any other.
      size = 1;
    }
  }

  async #send(pending: readonly PendingForward[]): Promise<BatchSendResult> {
    try {
      return await (await this.#connect()).send(pending);
    } catch (cause) {
      // This is a failure to connect, so its code must not be one that is blamed on the message.
      const error = hasCode(cause, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE', 'BROKER_REFUSED')
        ? new JmsError('CONNECTION_FAILED', (cause as JmsError).message)
        : cause;
      return { ids: [], failure: { error, inDoubt: 0 } };
    }
  }

  async #connect(): Promise<OrderedSender> {
    if (this.#sender?.connection.isOpen) return this.#sender;
    this.#sender = new OrderedSender(await this.#settings.target.connection({ signal: this.#stopping }));
    return this.#sender;
  }

  async #deadLetter(consumer: SourceConsumer, message: ReceivedMessage, failure: Failure): Promise<void> {
    await this.#retry('source', consumer, () => consumer.deadLetter(message, failure));
    this.#events.emit('deadLetter', { message, ...failure, deadLetterQueue: this.#settings.deadLetter });
  }

  #reportUnconfirmed(pending: readonly PendingForward[], error: unknown): void {
    for (const { original } of pending) this.#events.emit('unconfirmed', { message: original, error });
  }

  async #retry(side: 'source' | 'target', consumer: SourceConsumer, work: () => Promise<unknown>): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      await consumer.throwIfLost();
      try {
        await work();
        return;
      } catch (error) {
        await this.#backOff(side, error, attempt);
      }
    }
  }

  async #backOff(side: 'source' | 'target', error: unknown, attempt: number): Promise<void> {
    if (!this.#stopping.aborted) this.#events.emit('interrupted', { side, error, attempt });
    if (!(await sleep(backoffDelay(this.#settings.backoff, attempt), this.#stopping))) throw error;
  }
}

/** A temporary destination exists on its own broker only. */
function withoutTemporaryReplyTo(message: Message): Message {
  const { replyTo, ...rest } = message;
  return replyTo?.temporary ? rest : message;
}
