import { setTimeout } from 'node:timers/promises';
import type { Channel } from 'amqplib';
import {
  LookupCache,
  Mutex,
  getOwn,
  hasCode,
  ignoreError,
  logIgnored,
  noop,
  quote,
} from '../../src/transport/toolkit.js';
import type { RabbitChannel } from './channel.js';
import { replyCodeOf } from './errors.js';
import type { AmqpSocket } from './amqp-socket.js';
import type { Arguments, ExchangeOptions, QueueOptions, QueueType } from './options.js';
import { isDirectReplyTo, internalName, type Route } from './routes.js';
import type { Settings } from './settings.js';

const PRECONDITION_FAILED = 406;
const LOCK_ATTEMPTS = 15;

/** The options of a queue that is deleted with its connection, and that no other connection may declare. */
export const EXCLUSIVE = { exclusive: true, durable: false, arguments: { 'x-queue-type': 'classic' } };

/** Checks and declares queues and exchanges. It has a channel of its own, because each refusal closes the channel. */
export class Topology {
  readonly #socket: AmqpSocket;
  readonly #settings: Settings;
  readonly #known = new LookupCache<void>();
  readonly #classic = new LookupCache<boolean>();
  readonly #mutex = new Mutex();
  #channel: RabbitChannel | undefined;

  constructor(socket: AmqpSocket, settings: Settings) {
    this.#socket = socket;
    this.#settings = settings;
  }

  /** Runs operations one at a time, so that a refusal fails only its own. `what` begins the text of the error. */
  run<T>(what: string, work: (channel: Channel) => Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      if (!this.#channel?.isOpen) this.#channel = await this.#socket.openChannel();
      return this.#channel.call(what, work);
    });
  }

  /** Does `work` once for a key, unless it fails or is forgotten. */
  once(key: string, work: () => Promise<void>): Promise<void> {
    return this.#known.once(key, work);
  }

  /** Shares one run of `work` among concurrent callers, and does not cache the result. */
  coalesce(key: string, work: () => Promise<void>): Promise<void> {
    return this.once(key, () => work().finally(() => this.#known.forget(key)));
  }

  /** Declares the exchanges and queues that the options name. */
  async declareConfigured(): Promise<void> {
    for (const [name, options] of Object.entries(this.#settings.exchanges)) await this.#declareExchange(name, options);
    for (const name of Object.keys(this.#settings.queues)) await this.createQueue(name);
  }

  /** Resolves once the route's queue or exchange is known to exist. */
  prepare(route: Route, isTemporary: boolean): Promise<void> {
    return this.once(keyOf(route), async () => {
      if (route.exchange !== '') await this.#requireExchange(route.exchange);
      else if (!isDirectReplyTo(route)) await this.requireQueue(route.routingKey, isTemporary);
    });
  }

  isPrepared(route: Route): boolean {
    return this.#known.has(keyOf(route));
  }

  forget(route: Route): void {
    this.#known.forget(keyOf(route));
  }

  /** Checks for the queue before declaring it, so that an existing queue is used whatever its arguments. */
  async requireQueue(name: string, isTemporary: boolean): Promise<void> {
    const configured = getOwn(this.#settings.queues, name);
    try {
      const found = await this.run(`Could not find the queue ${quote(name)}`, (channel) => channel.checkQueue(name));
      const isQuorum = !isTemporary && (configured?.type ?? this.#settings.queueType) === 'quorum';
      if (isQuorum && found.messageCount + found.consumerCount === 0) await this.#awaitStart(name);
    } catch (error) {
      // The queue is exclusive to another connection, or the user may not check it. Neither prevents a send, and the
      // send reports any real problem.
      if (hasCode(error, 'IN_USE', 'NOT_AUTHORIZED')) {
        logIgnored('checking a queue', error);
        return;
      }
      if (!hasCode(error, 'NOT_FOUND') || isTemporary || !(configured ?? this.#settings.autoCreate)) throw error;
      await this.createQueue(name);
    }
  }

  /** AMQP does not report a queue's type, so a queue is known to be classic only if it matches jmskit's declaration. */
  isSurelyClassic(name: string): Promise<boolean> {
    return this.#classic.once(name, async () => {
      const configured = getOwn(this.#settings.queues, name);
      const { type, args } = this.#declarationOf(configured);
      if (type !== 'classic' || !(configured ?? this.#settings.autoCreate)) return false;
      try {
        await this.run('Comparing a queue', (channel) => channel.assertQueue(name, { arguments: args }));
        return args['x-queue-type'] === 'classic';
      } catch (error) {
        logIgnored("comparing a queue's arguments", error);
        return false;
      }
    });
  }

  declareDurableQueue(name: string, options: QueueOptions): Promise<void> {
    const { type, args } = this.#declarationOf(options);
    const what = `Could not declare the queue ${quote(name)}`;
    const declare = (channel: Channel) => channel.assertQueue(name, { arguments: args });
    return (type === 'quorum' ? this.#underLock(name, what, declare) : this.run(what, declare)).then(
      noop,
      throwUnlessInequivalent,
    );
  }

  /** The type is always stated, because a virtual host can have another default. */
  argumentsFor(type: string): Arguments {
    if (type === 'classic') return { 'x-queue-type': type, ...(this.#settings.priorities && { 'x-max-priority': 9 }) };
    // RabbitMQ 4 drops a message after 20 deliveries, prefetches included. RabbitMQ 3 would take -1 as "no deliveries".
    return { 'x-queue-type': type, ...(this.#socket.majorVersion >= 4 && { 'x-delivery-limit': -1 }) };
  }

  async bind(queue: string, { exchange, routingKey }: Route, args?: Arguments): Promise<void> {
    await this.run(`Could not bind to the exchange ${quote(exchange)}`, (channel) =>
      channel.bindQueue(queue, exchange, routingKey, args),
    );
  }

  /** Declares a queue, with the arguments and bindings that the options give it, if any. */
  async createQueue(name: string): Promise<void> {
    const options = getOwn(this.#settings.queues, name) ?? {};
    await this.declareDurableQueue(name, options);
    for (const { exchange, routingKey = '', arguments: args } of options.bindings ?? []) {
      await this.bind(name, { exchange, routingKey }, args);
    }
  }

  /** The type and arguments with which jmskit declares a durable queue: the defaults, overridden by `options`. */
  #declarationOf(options: QueueOptions = {}): { type: QueueType; args: Arguments } {
    const type = options.type ?? this.#settings.queueType;
    return { type, args: { ...this.argumentsFor(type), ...options.arguments } };
  }

  async #requireExchange(name: string): Promise<void> {
    try {
      await this.run(`Could not find the exchange ${quote(name)}`, (channel) => channel.checkExchange(name));
    } catch (error) {
      if (hasCode(error, 'NOT_AUTHORIZED')) {
        logIgnored('checking an exchange', error);
        return;
      }
      const { autoCreate, topicExchange, exchanges } = this.#settings;
      const options = getOwn(exchanges, name) ?? (autoCreate && name === topicExchange ? { type: 'topic' } : undefined);
      if (!hasCode(error, 'NOT_FOUND') || options === undefined) throw error;
      await this.#declareExchange(name, options);
    }
  }

  async #declareExchange(name: string, { type, arguments: args }: ExchangeOptions): Promise<void> {
    const declare = (channel: Channel) => channel.assertExchange(name, type, { arguments: args });
    await this.run(`Could not declare the exchange ${quote(name)}`, declare).catch(throwUnlessInequivalent);
  }

  /** Waits for another client that may still be declaring the quorum queue. */
  #awaitStart(name: string): Promise<void> {
    return this.once(`started ${name}`, () =>
      this.#underLock(name, 'Could not wait for a queue', async () => undefined),
    );
  }

  /**
   * A quorum queue is visible before it has started. Until then the broker refuses its messages, and closes the
   * connection of a client that consumes from it. The client that declares one therefore holds an exclusive queue as a
   * lock, which other clients wait for.
   */
  async #underLock(name: string, what: string, work: (channel: Channel) => Promise<unknown>): Promise<void> {
    const lock = internalName('lock', 'declaring', name);
    const locked = async (channel: Channel) => {
      await channel.assertQueue(lock, EXCLUSIVE);
      state.isLocked = true;
      await work(channel);
    };
    const state = { isLocked: false };
    for (let attempt = 1; attempt <= LOCK_ATTEMPTS; attempt++) {
      try {
        await this.run(what, locked);
        return;
      } catch (error) {
        if (state.isLocked) throw error;
        logIgnored('locking a quorum queue', error);
        // A user who may not declare the lock queue proceeds without the lock.
        if (!hasCode(error, 'IN_USE')) break;
        await setTimeout(20 * attempt);
      } finally {
        if (state.isLocked)
          await this.run(what, (channel) => channel.deleteQueue(lock)).catch(ignoreError('unlocking a quorum queue'));
      }
    }
    await this.run(what, work);
  }
}

/** A queue or exchange that exists with other arguments is used as it is. */
function throwUnlessInequivalent(error: unknown): void {
  const { cause, message } = error as Error;
  if (replyCodeOf(cause) !== PRECONDITION_FAILED || !message.includes('inequivalent arg')) throw error;
  logIgnored('declaring a queue or exchange that exists', error);
}

const keyOf = ({ exchange, routingKey }: Route) => (exchange === '' ? `queue ${routingKey}` : `exchange ${exchange}`);
