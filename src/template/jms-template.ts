import type { TransactionContext } from '../transaction/transaction-context.js';
import { withJoinedSession } from '../transaction/joined-session.js';
import { currentTransaction, outsideTransactions } from '../transaction/scope.js';
import type { BrowseOptions, Session, SessionOptions } from '../session/api.js';
import type { ConnectionSource } from '../connection/api.js';
import { connectionSourceRule } from '../pool/caching-connection-factory.js';
import { BROWSE_RULES, sessionSettings } from '../session/option-rules.js';
import { asSend } from '../session/jms-producer.js';
import { PayloadCodec } from '../conversion/payload-codec.js';
import { resolveDestination } from '../message/destination-resolver.js';
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { SEND_RULES, applySendOptions, type SendOptions, type SendResult } from '../message/outgoing.js';
import type { CallOptions } from '../support/deadline.js';
import { defined } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { mergeDefaults, type BoundDefaults, type BoundTemplate } from './bound-template.js';
import { NO_HOOKS, type ClientHooks } from './client-hooks.js';
import {
  RECEIVE_RULES,
  REQUEST_RULES,
  checkTemplateOptions,
  type JmsTemplateOptions,
  type ReceiveOptions,
  type RequestOptions,
} from './options.js';
import { Receiver } from './receiver.js';
import { Sender, type MessageCreator } from './sender.js';
import { thenClose } from './shared-session.js';

/**
 * Sends and receives, with the connections, sessions and conversion taken care of. It connects on first use.
 * Give it a `CachingConnectionFactory`: on a plain factory it connects anew whenever no call is under way.
 */
export class JmsTemplate {
  readonly #source: ConnectionSource;
  readonly #options: JmsTemplateOptions;
  readonly #hooks: ClientHooks;
  readonly #codec: PayloadCodec;
  readonly #sender: Sender;
  readonly #receiver: Receiver;

  constructor(connectionFactory: ConnectionSource, options: JmsTemplateOptions = {}) {
    checkValue('The connection factory of a JmsTemplate', connectionFactory, connectionSourceRule);
    checkTemplateOptions(options);
    this.#source = connectionFactory;
    this.#options = options;
    this.#hooks = options.hooks ?? NO_HOOKS;
    this.#codec = new PayloadCodec(options.converter);
    const replyQueue = this.#resolveIfGiven(options.replyQueue);
    this.#sender = new Sender(connectionFactory, this.#hooks, options.middleware ?? [], replyQueue);
    this.#receiver = new Receiver(connectionFactory, this.#hooks);
  }

  /** Converts a payload, checks it against the destination's schema, and resolves when the broker has taken it. */
  async convertAndSend<Input = unknown>(
    destination: Destination<Input, unknown> | string,
    payload: NoInfer<Input>,
    options: SendOptions = {},
  ): Promise<SendResult> {
    checkOptions('convertAndSend()', options, SEND_RULES);
    const target = this.#resolve(destination);
    const createMessage = () => this.#convert(target, payload, options);
    return await this.#send(target, createMessage, options);
  }

  /** Sends a message as it is, and resolves when the broker has taken it. */
  async send(destination: Destination | string, message: Message, options: SendOptions = {}): Promise<SendResult> {
    checkOptions('send()', options, SEND_RULES);
    const target = this.#resolve(destination);
    const createMessage = () => this.#withOptions(target, message, options);
    return await this.#send(target, createMessage, options);
  }

  /**
   * Takes one message and returns its payload, or undefined on timeout.
   * A message that cannot be converted or validated is moved to the dead-letter queue, and the call fails.
   */
  async receiveAndConvert<Output = unknown>(
    destination: Destination<unknown, Output> | string,
    options?: ReceiveOptions,
  ): Promise<Output | undefined> {
    checkOptions('receiveAndConvert()', options, RECEIVE_RULES);
    const source = this.#resolve(destination);
    return this.#receive(source, options, (message) => this.#codec.decode(source, message) as Promise<Output>);
  }

  /** Takes one message, or returns undefined on timeout. */
  async receive(destination: Destination | string, options?: ReceiveOptions): Promise<ReceivedMessage | undefined> {
    checkOptions('receive()', options, RECEIVE_RULES);
    return this.#receive(this.#resolve(destination), options, (message) => message);
  }

  /** Sends a payload as a request and returns the reply's. Fails with `REPLY_TIMEOUT` if none comes in time. */
  async convertSendAndReceive<Reply = unknown, Input = unknown>(
    destination: Destination<Input, unknown> | string,
    payload: NoInfer<Input>,
    options: RequestOptions<Reply> = {},
  ): Promise<Reply> {
    checkOptions('convertSendAndReceive()', options, REQUEST_RULES);
    const { replySchema, ...sendOptions } = options;
    const target = this.#resolve(destination);
    const createMessage = () => this.#convert(target, payload, sendOptions);
    const reply = await this.#request(target, createMessage, sendOptions);
    const fixed = this.#resolveIfGiven(options.replyTo ?? this.#options.replyQueue);
    const reading = { schema: replySchema ?? fixed?.schema, converter: fixed?.converter ?? target.converter };
    return this.#codec.decode({ ...reply.destination, ...reading }, reply) as Promise<Reply>;
  }

  /** Sends a message as a request and returns the reply. Fails with `REPLY_TIMEOUT` if none comes in time. */
  async sendAndReceive(
    destination: Destination | string,
    message: Message,
    options: SendOptions = {},
  ): Promise<ReceivedMessage> {
    checkOptions('sendAndReceive()', options, SEND_RULES);
    const target = this.#resolve(destination);
    return this.#request(target, () => this.#withOptions(target, message, options), options);
  }

  /** Iterates over the messages in a queue without consuming them. */
  browse(queue: Destination | string, options: BrowseOptions = {}): AsyncIterable<ReceivedMessage> {
    checkOptions('browse()', options, BROWSE_RULES);
    const source = this.#resolve(queue);
    return { [Symbol.asyncIterator]: () => this.#receiver.browse(source, options) };
  }

  /**
   * Lends a session to `work`. A transacted one is committed if `work` resolves, and rolled back if it rejects.
   * In a transaction it is that one's session, unless the options ask for one that is not transacted.
   */
  async execute<T>(work: (session: Session) => T | Promise<T>, options: SessionOptions = {}): Promise<T> {
    checkValue('The argument of execute()', work, is.function);
    sessionSettings(options);
    const transaction = options.transacted === false || options.acknowledge ? undefined : this.#transaction();
    if (transaction) return transaction.run(() => withJoinedSession(transaction, work));
    const limits = { timeout: options.timeout, signal: options.signal };
    return this.#hooks.run('work', async () => {
      const connection = await this.#source.createConnection(limits);
      const run = async () => {
        const session = await connection.createSession(options);
        const result = await work(session);
        if (session.transacted) await session.commit(limits);
        return result;
      };
      return thenClose(run, () => connection.close());
    });
  }

  /** The same calls, bound to one destination and with defaults of their own. */
  destination<Input = unknown, Output = Input>(
    destination: Destination<Input, Output> | string,
    defaults: BoundDefaults = {},
  ): BoundTemplate<Input, Output> {
    const to = this.#resolve(destination) as Destination<Input, Output>;
    const template = new JmsTemplate(this.#source, {
      ...this.#options,
      defaults: mergeDefaults(this.#options.defaults, defaults),
    });
    const { selector, timeout, signal } = defaults;
    return {
      destination: to,
      convertAndSend: (payload, options) => template.convertAndSend(to, payload, options),
      send: (message, options) => template.send(to, message, options),
      receiveAndConvert: (options) => template.receiveAndConvert(to, options),
      receive: (options) => template.receive(to, options),
      convertSendAndReceive: (payload, options) => template.convertSendAndReceive(to, payload, options),
      sendAndReceive: (message, options) => template.sendAndReceive(to, message, options),
      browse: (options) => template.browse(to, { selector, timeout, signal, ...defined(options) }),
    };
  }

  #transaction(): TransactionContext | undefined {
    return currentTransaction(this.#source, (ended) => void this.#hooks.run('work', () => ended));
  }

  #send(target: Destination, createMessage: MessageCreator, options: SendOptions): Promise<SendResult> {
    return asSend(() => {
      const transaction = this.#transaction();
      const send = () => this.#sender.send(target, createMessage, this.#limits(options), transaction);
      return transaction ? transaction.run(send) : this.#hooks.run('work', send);
    });
  }

  /** A request never joins a transaction, because it would be sent only at the commit, which waits for its reply. */
  #request(target: Destination, createMessage: MessageCreator, options: SendOptions): Promise<ReceivedMessage> {
    const replyTo = this.#resolveIfGiven(options.replyTo);
    const request = () => this.#sender.request(target, createMessage, replyTo, this.#limits(options));
    return asSend(() => outsideTransactions(() => this.#hooks.run('request', request)));
  }

  #receive<T>(
    source: Destination,
    options: ReceiveOptions | undefined,
    read: (message: ReceivedMessage) => T | Promise<T>,
  ) {
    const merged = { ...this.#options.defaults?.receive, ...defined(options) };
    const transaction = this.#transaction();
    if (transaction) return transaction.run(() => this.#receiver.receiveIn(transaction, source, merged, read));
    return this.#hooks.run('wait', () => this.#receiver.receive(source, merged, read));
  }

  #convert(target: Destination, payload: unknown, options: SendOptions): Message | Promise<Message> {
    const encoded = this.#codec.encode(target, payload);
    return encoded instanceof Promise
      ? encoded.then((message) => this.#withOptions(target, message, options))
      : this.#withOptions(target, encoded, options);
  }

  #withOptions({ type }: Destination, message: Message, options: SendOptions): Message {
    const typed = type === undefined ? options : { ...options, type: options.type ?? type };
    return applySendOptions(message, typed, this.#options.defaults?.send, (target) => this.#resolve(target));
  }

  #limits({ timeout, signal }: CallOptions): CallOptions {
    const defaults = this.#options.defaults?.send;
    return { timeout: timeout ?? defaults?.timeout, signal: signal ?? defaults?.signal };
  }

  #resolve(target: Destination | string): Destination {
    return resolveDestination(target, this.#options.destinationResolver);
  }

  #resolveIfGiven(target: Destination | string | undefined): Destination | undefined {
    return target === undefined ? undefined : this.#resolve(target);
  }
}
