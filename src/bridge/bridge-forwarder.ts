import { OrderedSender, type BatchSendResult, type OutboundMessage } from '../forwarding/ordered-sender.js';
import { JmsError, type Message, type ReceivedMessage } from '../index.js';
import { asCopyOf } from '../message/control-properties.js';
import { destinationKey } from '../message/destination.js';
import { fingerprintOf, senderPropertiesOf } from '../message/fingerprint.js';
import { messageRule, withProperties } from '../message/outgoing.js';
import { sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { causesOf, hasCode } from '../support/errors.js';
import { checkValue } from '../support/options.js';
import type { EventPublisher } from '../support/event-publisher.js';
import type { BridgeEvents } from './api.js';
import type { DeadLetterSender } from './dead-letter-sender.js';
import type { SourceConsumer } from './source-consumer.js';
import type { BridgeSettings } from './settings.js';
import { connectToTarget } from './target-connection.js';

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
  readonly #deadLetters: DeadLetterSender;
  readonly #stopping: AbortSignal;
  readonly #acknowledgesFirst: boolean;
  #sender: OrderedSender | undefined;

  constructor(
    settings: BridgeSettings,
    events: EventPublisher<BridgeEvents>,
    deadLetters: DeadLetterSender,
    stopping: AbortSignal,
  ) {
    this.#settings = settings;
    this.#events = events;
    this.#deadLetters = deadLetters;
    this.#stopping = stopping;
    this.#acknowledgesFirst = settings.guarantee === 'atMostOnce';
  }

  /** Fails if the source fails, or if the bridge is stopped during an outage. */
  async forward(consumer: SourceConsumer, batch: readonly ReceivedMessage[]): Promise<void> {
    const pending: PendingForward[] = [];
    for (const original of batch) {
      const prepared = await this.#prepare(consumer, original);
      if (prepared !== undefined) pending.push(prepared);
    }
    if (!this.#acknowledgesFirst) return this.#deliver(consumer, pending);
    // Acknowledging the batch would lose a message that the dead-letter queue has refused.
    await this.#deadLetters.waitForCapacity(consumer);
    await this.#waitForTarget(consumer);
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

  /** Resolves with undefined for a message that is dropped or dead-lettered instead. */
  async #prepare(consumer: SourceConsumer, original: ReceivedMessage): Promise<PendingForward | undefined> {
    const { transform, to } = this.#settings;
    const earlierFailure = this.#deadLetters.takeEarlierFailure(original);
    if (earlierFailure !== undefined) {
      await this.#deadLetters.send(original, earlierFailure, consumer);
      return undefined;
    }
    try {
      const duplicateId = this.#duplicateIdOf(original);
      const message = transform ? await transform(original) : original;
      if (message !== null) {
        checkValue('What the transform returns, if it is not null,', message, messageRule);
        const stamped = duplicateId ? withProperties(message, undefined, { [HOP_PROPERTY]: duplicateId }) : message;
        return {
          destination: to,
          message: withoutTemporaryReplyTo(asCopyOf(original, stamped)),
          duplicateId,
          original,
        };
      }
    } catch (error) {
      await this.#deadLetters.send(original, { error, attempts: 1 }, consumer);
      return undefined;
    }
    this.#events.emit('dropped', { message: original });
    if (!this.#acknowledgesFirst) await consumer.acknowledge([original]);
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
    return fingerprintOf(message, destinationKey(from), consumerOptions.subscription, senderPropertiesOf(message));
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
      const isUnsendable = hasCode(error, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE');
      const isRefused = causesOf(error).some((cause) => hasCode(cause, 'BROKER_REFUSED'));
      const mayBeLost = this.#acknowledgesFirst && inDoubt > 0;
      if (size === 1 && isRefused && !isUnsendable && !mayBeLost) refusals++;
      if (mayBeLost) this.#reportUnconfirmed(pending.splice(0, inDoubt), error);
      else if (size === 1 && (isUnsendable || refusals >= MAX_REFUSALS)) {
        const { original } = pending.shift() as PendingForward;
        const holder = this.#acknowledgesFirst ? undefined : consumer;
        await this.#deadLetters.send(original, { error, attempts: Math.max(refusals, 1) }, holder);
        attempt = 0;
        refusals = 0;
      } else if (!isUnsendable) {
        attempt++;
        await this.#backOff(error, attempt);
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
    this.#sender = new OrderedSender(await connectToTarget(this.#settings, { signal: this.#stopping }));
    return this.#sender;
  }

  #reportUnconfirmed(pending: readonly PendingForward[], error: unknown): void {
    for (const { original } of pending) this.#events.emit('unconfirmed', { message: original, error });
  }

  async #waitForTarget(consumer: SourceConsumer): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      await consumer.throwIfLost();
      try {
        await this.#connect();
        return;
      } catch (error) {
        await this.#backOff(error, attempt);
      }
    }
  }

  async #backOff(error: unknown, attempt: number): Promise<void> {
    if (!this.#stopping.aborted) this.#events.emit('interrupted', { side: 'target', error, attempt });
    if (!(await sleep(backoffDelay(this.#settings.backoff, attempt), this.#stopping))) throw error;
  }
}

/** A temporary destination exists on its own broker only. */
function withoutTemporaryReplyTo(message: Message): Message {
  const { replyTo, ...rest } = message;
  return replyTo?.temporary ? rest : message;
}
