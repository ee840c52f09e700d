import { resolveDestination } from '../message/destination-resolver.js';
import { describeDestination, type Destination } from '../message/destination.js';
import type { LogPosition, Message, ReceivedMessage } from '../message/message.js';
import { completeMessage, type OutgoingMessage, type SendDefaults, type SendResult } from '../message/outgoing.js';
import { checkedSelector } from '../message/selector/compile.js';
import { CALL_RULES, withDeadline, type CallOptions, type Deadline } from '../support/deadline.js';
import { JmsError, ignore, invalidArgument } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { quote } from '../support/text.js';
import { requireFeature, type BrokerProfile } from '../transport/capabilities.js';
import type { TransportConnection, TransportSession } from '../transport/port.js';
import type {
  BrowseOptions,
  ConsumerOptions,
  MessageConsumer,
  MessageProducer,
  Session,
  TemporaryDestination,
  UnsubscribeOptions,
} from './api.js';
import { browseWithDeadline } from './browser.js';
import type { Held } from './inbox.js';
import { ResourceState } from '../support/resource-state.js';
import { BROWSE_RULES, CONSUMER_RULES, UNSUBSCRIBE_RULES, planSubscription, type SessionMode } from './option-rules.js';
import { Producer, asSendFailure } from './producer.js';
import { Receiving } from './receiving.js';
import { checkCanSend, checkCanSubscribe } from './required-features.js';
import { isChosen } from './send-id.js';
import { createTemporary } from './temporary.js';
import { Transaction } from './transaction.js';
import { redeliver } from './unacknowledged.js';

const MAX_PENDING_SENDS = 100_000;

/** What a session needs of its connection. */
export interface SessionOwner extends BrokerProfile {
  readonly clientId: string | undefined;
  readonly link: TransportConnection;
  ended(session: BrokerSession): void;
}

export class BrokerSession implements Session {
  readonly #owner: SessionOwner;
  readonly #link: TransportSession;
  readonly #mode: SessionMode;
  readonly #lifetime = new ResourceState('session');
  readonly #sends = new InFlight();
  readonly #receiving: Receiving;
  #transaction: Transaction | undefined;

  constructor(owner: SessionOwner, link: TransportSession, mode: SessionMode) {
    this.#owner = owner;
    this.#link = link;
    this.#mode = mode;
    this.#receiving = new Receiving(mode === 'auto');
    if (mode === 'transacted') this.#begin();
  }

  get transacted(): boolean {
    return this.#mode === 'transacted';
  }

  get isOpen(): boolean {
    return this.#lifetime.isOpen;
  }

  createProducer(target: Destination | string, defaults?: SendDefaults): MessageProducer {
    return new Producer(this, target, defaults);
  }

  async send(destination: Destination, message: Message, deadline: Deadline, sendId?: string): Promise<SendResult> {
    const outgoing = completeMessage(message);
    try {
      deadline.throwIfExpired();
      const { messageId } = outgoing;
      const position = await this.#send(destination, outgoing, deadline, sendId);
      return position ? { messageId, partition: position.partition, offset: position.offset } : { messageId };
    } catch (error) {
      throw asSendFailure(error);
    }
  }

  async createConsumer(target: Destination | string, options: ConsumerOptions = {}): Promise<MessageConsumer> {
    checkOptions('createConsumer()', options, CONSUMER_RULES);
    const plan = planSubscription(resolveDestination(target), options);
    checkCanSubscribe(this.#owner, plan);
    if (this.transacted) requireFeature(this.#owner, 'transactedReceives');
    this.#lifetime.throwIfEnded();
    const consumer = await withDeadline(
      `Subscribing to ${describeDestination(plan.destination)}`,
      options,
      (deadline) => this.#receiving.open(this.#link, plan, options, deadline),
    );
    if (!this.isOpen) void consumer.close();
    this.#lifetime.throwIfEnded();
    return consumer;
  }

  createBrowser(target: Destination | string, options: BrowseOptions = {}): AsyncIterable<ReceivedMessage> {
    checkOptions('createBrowser()', options, BROWSE_RULES);
    const queue = resolveDestination(target);
    if (queue.kind !== 'queue')
      throw invalidArgument(`Only queues can be browsed, not the ${describeDestination(queue)}.`);
    const selector = checkedSelector(options.selector);
    requireFeature(this.#owner, 'browsing');
    if (selector !== undefined) requireFeature(this.#owner, 'queueSelectors');
    const open = () => {
      this.#lifetime.throwIfEnded();
      return this.#link.browse(queue, selector);
    };
    return { [Symbol.asyncIterator]: () => browseWithDeadline(queue, open, options) };
  }

  async createTemporaryQueue(options?: CallOptions): Promise<TemporaryDestination> {
    this.#lifetime.throwIfEnded();
    return createTemporary(this.#owner.link, 'queue', options);
  }

  async createTemporaryTopic(options?: CallOptions): Promise<TemporaryDestination> {
    this.#lifetime.throwIfEnded();
    return createTemporary(this.#owner.link, 'topic', options);
  }

  async acknowledge(message?: Message, options?: CallOptions): Promise<void> {
    checkOptions('acknowledge()', options, CALL_RULES);
    this.#refuseIfTransacted('acknowledge()', 'commit()');
    if (this.#mode === 'auto') return;
    const answering = this.#receiving.acknowledge(message, options);
    if (answering !== undefined) await answering;
  }

  accept(message: Message): Promise<void> | undefined {
    this.#refuseIfTransacted('acknowledge()', 'commit()');
    return this.#receiving.acknowledge(message, undefined);
  }

  async recover(): Promise<void> {
    this.#refuseIfTransacted('recover()', 'rollback()');
    await this.#receiving.settleAll(async (helds) => redeliver(helds));
  }

  commit(options?: CallOptions): Promise<void> {
    return this.#end('commit', options);
  }

  rollback(options?: CallOptions): Promise<void> {
    return this.#end('rollback', options);
  }

  async unsubscribe(name: string, options?: UnsubscribeOptions): Promise<void> {
    checkValue("A subscription's name", name, is.name);
    checkOptions('unsubscribe()', options, UNSUBSCRIBE_RULES);
    requireFeature(this.#owner, 'durableSubscriptions');
    this.#lifetime.throwIfEnded();
    await withDeadline(`Deleting the subscription ${quote(name)}`, options, (deadline) =>
      deadline.race(this.#owner.link.deleteSubscription(name, options?.topic)),
    );
  }

  /** Pending sends settle, an open transaction is rolled back, and unacknowledged messages go back to the broker. */
  close(options?: CallOptions): Promise<void> {
    return this.#lifetime.close(options, (deadline) => deadline.race(this.#shutDown(deadline)));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  lose(error: JmsError): void {
    if (!this.#lifetime.lose(error)) return;
    this.#receiving.lose(error);
    this.#owner.ended(this);
  }

  async #shutDown(deadline: Deadline): Promise<void> {
    try {
      // The rollback waits for a commit that is under way, which still needs the subscriptions.
      if (this.#transaction) await this.#transaction.rollback([], deadline).catch(ignore);
      await Promise.all([this.#receiving.close(), deadline.race(this.#sends.idle()).catch(ignore)]);
      if (this.#lifetime.loss === undefined) await this.#link.close();
    } finally {
      this.#owner.ended(this);
    }
  }

  #send(
    destination: Destination,
    message: OutgoingMessage,
    deadline: Deadline,
    sendId?: string,
  ): Promise<LogPosition | undefined> {
    checkCanSend(this.#owner, message);
    if (isChosen(sendId)) {
      requireFeature(this.#owner, 'duplicateDetection');
      if (this.transacted)
        throw invalidArgument("One duplicate would fail its whole transaction. Leave out 'duplicateId'.");
    }
    this.#lifetime.throwIfEnded();
    if (this.#sends.count >= MAX_PENDING_SENDS) {
      throw new JmsError('LIMIT_EXCEEDED', `${MAX_PENDING_SENDS} sends are waiting for the broker. Await some first.`);
    }
    const send = () => this.#link.send(destination, message, deadline, sendId) as Promise<LogPosition | undefined>;
    return this.#sends.track(this.#transaction ? this.#transaction.send(deadline, send) : send());
  }

  #begin(after?: Promise<void>): void {
    const abandon = (reason: JmsError) => {
      if (this.#lifetime.loss === undefined) this.#link.close().catch(ignore);
      this.lose(reason);
    };
    this.#transaction = new Transaction(this.#link, this.#lifetime, abandon, after);
  }

  async #end(how: 'commit' | 'rollback', options: CallOptions | undefined): Promise<void> {
    checkOptions(`${how}()`, options, CALL_RULES);
    const transaction = this.#transaction;
    if (transaction === undefined) {
      throw new JmsError('ILLEGAL_STATE', `${how}() needs a session that was created with 'transacted: true'.`);
    }
    // On a lost session the transaction itself answers, so that a commit is reported as rolled back.
    if (this.#lifetime.isClosed) this.#lifetime.throwIfEnded();
    await withDeadline(`The ${how}`, options, (deadline) => {
      const ending = this.#receiving.settleAll((helds: readonly Held[]) => transaction[how](helds, deadline));
      this.#begin(ending);
      return ending;
    });
  }

  #refuseIfTransacted(call: string, instead: string): void {
    if (this.transacted) throw new JmsError('ILLEGAL_STATE', `A transacted session has no ${call}. Use ${instead}.`);
    this.#lifetime.throwIfEnded();
  }
}
