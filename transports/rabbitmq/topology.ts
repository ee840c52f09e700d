import { setTimeout } from 'node:timers/promises';
import type { Channel } from 'amqplib';
import { LookupCache, Mutex, getOwn, hasCode, ignore, quote } from '../../src/transport/toolkit.js';
import type { RabbitChannel } from './channel.js';
import { replyCodeOf } from './errors.js';
import type { Link } from './link.js';
import type { Arguments, ExchangeOptions, QueueOptions } from './options.js';
import { isDirectReplyTo, ownName, type Route } from './routes.js';
import type { Settings } from './settings.js';

const PRECONDITION_FAILED = 406;
const LOCK_ATTEMPTS = 15;

/** A queue that ends with its connection, and that no other may declare. */
export const EXCLUSIVE = { exclusive: true, durable: false, arguments: { 'x-queue-type': 'classic' } };

/** Checks and declares queues and exchanges, on a channel that may be lost to a refusal. */
export class Topology {
  readonly #link: Link;
  readonly #settings: Settings;
  readonly #known = new LookupCache<void>();
  readonly #classic = new LookupCache<boolean>();
  readonly #calls = new Mutex();
  #channel: RabbitChannel | undefined;

  constructor(link: Link, settings: Settings) {
    this.#link = link;
    this.#settings = settings;
  }

  /** One at a time, so that a refusal fails no other. `what` begins its text. */
  run<T>(what: string, work: (channel: Channel) => Promise<T>): Promise<T> {
    return this.#calls.run(async () => {
      if (!this.#channel?.isOpen) this.#channel = await this.#link.openChannel();
      return this.#channel.call(what, work);
    });
  }

  /** Does `work` once for a key, unless it fails or is forgotten. */
  once(key: string, work: () => Promise<void>): Promise<void> {
    return this.#known.once(key, work);
  }

  /** Does `work` once for all who ask while it is under way. */
  whileAwaited(key: string, work: () => Promise<void>): Promise<void> {
    return this.once(key, () => work().finally(() => this.#known.forget(key)));
  }

  /** Declares what the options name. */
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

  /** Asks first, so that an existing queue is used as it is. */
  async requireQueue(name: string, isTemporary: boolean): Promise<void> {
    const configured = getOwn(this.#settings.queues, name);
    try {
      const found = await this.run(`Could not find the queue ${quote(name)}`, (channel) => channel.checkQueue(name));
      const isQuorum = !isTemporary && (configured?.type ?? this.#settings.queueType) === 'quorum';
      if (isQuorum && found.messageCount + found.consumerCount === 0) await this.#awaitStart(name);
    } catch (error) {
      // It is another connection's, or the user may not ask. Neither keeps us from sending, which shows the truth.
      if (hasCode(error, 'IN_USE') || hasCode(error, 'NOT_AUTHORIZED')) return;
      if (!hasCode(error, 'NOT_FOUND') || isTemporary || !(configured ?? this.#settings.autoCreate)) throw error;
      await this.createQueue(name);
    }
  }

  /** AMQP does not tell a queue's type. So only one that matches our own declaration is known to be classic. */
  isSurelyClassic(name: string): Promise<boolean> {
    return this.#classic.once(name, async () => {
      const configured = getOwn(this.#settings.queues, name);
      const type = configured?.type ?? this.#settings.queueType;
      if (type !== 'classic' || !(configured ?? this.#settings.autoCreate)) return false;
      const args = { ...this.argumentsFor(type), ...configured?.arguments };
      return this.run('Comparing a queue', (channel) => channel.assertQueue(name, { arguments: args })).then(
        () => args['x-queue-type'] === 'classic',
        () => false,
      );
    });
  }

  declareDurableQueue(name: string, { type = this.#settings.queueType, ...options }: QueueOptions): Promise<void> {
    const args = { ...this.argumentsFor(type), ...options.arguments };
    const what = `Could not declare the queue ${quote(name)}`;
    const declare = (channel: Channel) => channel.assertQueue(name, { arguments: args });
    return (type === 'quorum' ? this.#underLock(name, what, declare) : this.run(what, declare)).then(
      ignore,
      unlessItExists,
    );
  }

  /** The type is always named, since a virtual host can have another default. */
  argumentsFor(type: string): Arguments {
    if (type === 'classic') return { 'x-queue-type': type, ...(this.#settings.priorities && { 'x-max-priority': 9 }) };
    // From 4.0 a message is dropped after 20 deliveries, even if it was only prefetched. To 3.x, -1 would mean none.
    return { 'x-queue-type': type, ...(this.#link.majorVersion >= 4 && { 'x-delivery-limit': -1 }) };
  }

  async bind(queue: string, { exchange, routingKey }: Route, args?: Arguments): Promise<void> {
    await this.run(`Could not bind to the exchange ${quote(exchange)}`, (channel) =>
      channel.bindQueue(queue, exchange, routingKey, args),
    );
  }

  /** As the options describe it, if they do. */
  async createQueue(name: string): Promise<void> {
    const options = getOwn(this.#settings.queues, name) ?? {};
    await this.declareDurableQueue(name, options);
    for (const { exchange, routingKey = '', arguments: args } of options.bindings ?? []) {
      await this.bind(name, { exchange, routingKey }, args);
    }
  }

  async #requireExchange(name: string): Promise<void> {
    try {
      await this.run(`Could not find the exchange ${quote(name)}`, (channel) => channel.checkExchange(name));
    } catch (error) {
      if (hasCode(error, 'NOT_AUTHORIZED')) return;
      const { autoCreate, topicExchange, exchanges } = this.#settings;
      const options = getOwn(exchanges, name) ?? (autoCreate && name === topicExchange ? { type: 'topic' } : undefined);
      if (!hasCode(error, 'NOT_FOUND') || options === undefined) throw error;
      await this.#declareExchange(name, options);
    }
  }

  async #declareExchange(name: string, { type, arguments: args }: ExchangeOptions): Promise<void> {
    const declare = (channel: Channel) => channel.assertExchange(name, type, { arguments: args });
    await this.run(`Could not declare the exchange ${quote(name)}`, declare).catch(unlessItExists);
  }

  /** Waits for another client that may still be declaring it. */
  #awaitStart(name: string): Promise<void> {
    return this.once(`started ${name}`, () =>
      this.#underLock(name, 'Could not wait for a queue', async () => undefined),
    );
  }

  /**
   * A quorum queue is visible before it has started. Until then the broker refuses its messages, and answers a
   * consumer by ending the connection. So whoever declares one holds an exclusive queue that others wait for.
   */
  async #underLock(name: string, what: string, work: (channel: Channel) => Promise<unknown>): Promise<void> {
    const lock = ownName('lock', 'declaring', name);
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
        // A user who may not declare the lock goes without.
        if (!hasCode(error, 'IN_USE')) break;
        await setTimeout(20 * attempt);
      } finally {
        if (state.isLocked) await this.run(what, (channel) => channel.deleteQueue(lock)).catch(ignore);
      }
    }
    await this.run(what, work);
  }
}

/** What exists with other arguments is used as it is. */
function unlessItExists(error: unknown): void {
  const { cause, message } = error as Error;
  if (replyCodeOf(cause) !== PRECONDITION_FAILED || !message.includes('inequivalent arg')) throw error;
}

const keyOf = ({ exchange, routingKey }: Route) => (exchange === '' ? `queue ${routingKey}` : `exchange ${exchange}`);
