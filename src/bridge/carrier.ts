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
import type { Intake } from './intake.js';
import type { BridgeSettings } from './settings.js';

/** A broker that is shutting down refuses good messages too, so one refusal proves nothing. */
const MAX_REFUSALS = 10;

/** Makes a message that comes back to the source a new one, which the target does not take for a repeat. */
const HOP_PROPERTY = 'jmskitHop';

interface Load extends OutboundMessage {
  readonly original: ReceivedMessage;
}

/** Takes batches across. It waits out an outage of the target while it holds them, so that they keep their order. */
export class Carrier {
  readonly #settings: BridgeSettings;
  readonly #events: EventPublisher<BridgeEvents>;
  readonly #stopping: AbortSignal;
  readonly #settlesFirst: boolean;
  #sender: OrderedSender | undefined;

  constructor(settings: BridgeSettings, reporter: EventPublisher<BridgeEvents>, stopping: AbortSignal) {
    this.#settings = settings;
    this.#events = reporter;
    this.#stopping = stopping;
    this.#settlesFirst = settings.guarantee === 'atMostOnce';
  }

  /** Fails if the source does, or the bridge stops during an outage. */
  async carry(intake: Intake, batch: readonly ReceivedMessage[]): Promise<void> {
    const loads: Load[] = [];
    for (const original of batch) {
      const load = await this.#prepare(intake, original);
      if (load !== undefined) loads.push(load);
      else if (!this.#settlesFirst) await intake.settle([original]);
    }
    if (!this.#settlesFirst) return this.#deliver(intake, loads);
    await this.#persist('target', intake, () => this.#connect());
    await intake.settle(batch).catch((error: unknown) => {
      // After a rollback the source still has them.
      if (!hasCode(error, 'TRANSACTION_ROLLED_BACK')) this.#giveUp(loads, error);
      throw error;
    });
    await this.#deliver(intake, loads).catch((error: unknown) => {
      this.#giveUp(loads, error);
      throw error;
    });
  }

  async #prepare(intake: Intake, original: ReceivedMessage): Promise<Load | undefined> {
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
      await this.#deadLetter(intake, original, { error, attempts: 1 });
    }
    return undefined;
  }

  /** Ids may be repeated on purpose, as by a replay, so more than the id counts. */
  #duplicateIdOf(message: ReceivedMessage): string | undefined {
    const { guarantee, from, consuming } = this.#settings;
    if (guarantee !== 'onceOnly') return undefined;
    if (message.messageId === undefined) {
      throw new JmsError(
        'INVALID_ARGUMENT',
        'A message without an id cannot be told from its duplicate. Have its sender set one.',
      );
    }
    // What a broker adds may differ from one delivery to the next.
    const properties = Object.entries(message.properties).filter(([name]) => !/^(?:_|JMS)/.test(name));
    return fingerprintOf(message, destinationKey(from), consuming.subscription, properties.map(String).sort());
  }

  /** Takes each load off the list as it is dealt with. */
  async #deliver(intake: Intake, loads: Load[]): Promise<void> {
    let size = loads.length;
    let attempt = 0;
    let refusals = 0;
    while (loads.length > 0) {
      if (!this.#settlesFirst) await intake.throwIfLost();
      const { ids, failure } = await this.#send(loads.slice(0, size));
      const done = loads.splice(0, ids.length).map(({ original }) => original);
      done.forEach((message, index) =>
        this.#events.emit('forwarded', { message, sourceId: message.messageId, targetId: ids[index] as string }),
      );
      if (!this.#settlesFirst) await intake.settle(done);
      if (done.length > 0) [attempt, refusals] = [0, 0];
      if (failure === undefined) continue;

      const { error, inDoubt } = failure;
      // A name that the target cannot use is no fault of the message.
      const isBadName = reasonOf(error).includes(`name of the ${describeDestination(this.#settings.to)}`);
      const isUnfit = hasCode(error, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE') && !isBadName;
      const isRefused = causesOf(error).some((cause) => hasCode(cause, 'BROKER_REFUSED'));
      if (this.#settlesFirst && inDoubt > 0) this.#giveUp(loads.splice(0, inDoubt), error);
      else if (size === 1 && (isUnfit || (isRefused && ++refusals >= MAX_REFUSALS))) {
        const { original } = loads[0] as Load;
        await this.#deadLetter(intake, original, { error, attempts: Math.max(refusals, 1) });
        loads.shift();
        if (!this.#settlesFirst) await intake.settle([original]);
        [attempt, refusals] = [0, 0];
      } else if (!isUnfit) await this.#pause('target', error, ++attempt);
      // One at a time from here, to find the message at fault and to repeat no other.
      size = 1;
    }
  }

  async #send(loads: readonly Load[]): Promise<BatchSendResult> {
    try {
      return await (await this.#connect()).send(loads);
    } catch (cause) {
      // Whatever the code, it says nothing about the message.
      const error = hasCode(cause, 'INVALID_ARGUMENT', 'UNSUPPORTED_FEATURE', 'BROKER_REFUSED')
        ? new JmsError('CONNECTION_FAILED', (cause as JmsError).message)
        : cause;
      return { ids: [], failure: { error, inDoubt: 0 } };
    }
  }

  async #connect(): Promise<OrderedSender> {
    if (this.#sender?.connection.isOpen) return this.#sender;
    return (this.#sender = new OrderedSender(await this.#settings.target.connection({ signal: this.#stopping })));
  }

  async #deadLetter(intake: Intake, message: ReceivedMessage, failure: Failure): Promise<void> {
    await this.#persist('source', intake, () => intake.deadLetter(message, failure));
    this.#events.emit('deadLetter', { message, ...failure, deadLetterQueue: this.#settings.deadLetter });
  }

  #giveUp(loads: readonly Load[], error: unknown): void {
    for (const { original } of loads) this.#events.emit('unconfirmed', { message: original, error });
  }

  async #persist(side: 'source' | 'target', intake: Intake, work: () => Promise<unknown>): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      await intake.throwIfLost();
      try {
        await work();
        return;
      } catch (error) {
        await this.#pause(side, error, attempt);
      }
    }
  }

  async #pause(side: 'source' | 'target', error: unknown, attempt: number): Promise<void> {
    if (!this.#stopping.aborted) this.#events.emit('interrupted', { side, error, attempt });
    if (!(await sleep(backoffDelay(this.#settings.backoff, attempt), this.#stopping))) throw error;
  }
}

/** A temporary destination exists on its own broker only. */
function withoutTemporaryReplyTo(message: Message): Message {
  const { replyTo, ...rest } = message;
  return replyTo?.temporary ? rest : message;
}
