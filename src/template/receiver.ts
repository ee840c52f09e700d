import { ignoreError, logIgnored } from '../support/debug.js';
import { traitsOf } from '../transport/broker-traits.js';
import type { SessionHolder, TransactionContext } from '../transaction/transaction-context.js';
import type { BrowseOptions } from '../session/api.js';
import type { ConnectionSource } from '../connection/api.js';
import { DEFAULT_WAIT } from '../consumer/jms-consumer.js';
import { sendDeadLetter } from '../message/send-dead-letter.js';
import { defaultDeadLetterQueue } from '../message/dead-letter.js';
import { describeDestination, type Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import { checkedSelector } from '../message/selector/compile.js';
import { onAbort, sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { DEFAULT_TIMEOUT, waitFor, withDeadline } from '../support/deadline.js';
import { isError, hasCode, reasonOf } from '../support/errors.js';
import type { Subscriber } from '../transport/port.js';
import type { ClientHooks } from './client-hooks.js';
import type { ReceiveOptions } from './options.js';
import { SharedSession, thenClose } from './shared-session.js';

/** A short wait for a message is no reason to give up on connecting. */
const MIN_SETUP_TIMEOUT = 5_000;

const setupLimits = ({ timeout = 0, signal }: ReceiveOptions) => ({
  timeout: Math.min(Math.max(timeout, MIN_SETUP_TIMEOUT), DEFAULT_TIMEOUT),
  signal,
});

type Read<T> = (message: ReceivedMessage) => T | Promise<T>;

/** Takes single messages, and browses, for a template. */
export class Receiver {
  readonly #source: ConnectionSource;
  readonly #shared: SharedSession;
  readonly #hooks: ClientHooks;

  constructor(source: ConnectionSource, hooks: ClientHooks) {
    this.#source = source;
    this.#shared = SharedSession.of(source);
    this.#hooks = hooks;
  }

  /** The wait goes on after a lost connection, except on a topic or a temporary queue, which end with the connection. */
  async receive<T>(destination: Destination, options: ReceiveOptions, read: Read<T>): Promise<T | undefined> {
    const { reconnect } = this.#source;
    const endsAt = performance.now() + (options.timeout ?? DEFAULT_WAIT);
    const left = () => ({ ...options, timeout: Math.max(0, endsAt - performance.now()) });
    const subscriber: Subscriber = {};
    for (let losses = 0; ; losses++) {
      const isOffline = this.#source.outage !== undefined;
      if (isOffline && !(await this.#awaitConnection(left()))) return undefined;
      try {
        return await this.#receiveOnce(destination, isOffline || losses > 0 ? left() : options, read, subscriber);
      } catch (error) {
        const canResume = reconnect && destination.kind === 'queue' && !destination.temporary;
        if (!canResume || !hasCode(error, 'CONNECTION_LOST')) throw error;
        const pause = backoffDelay(reconnect, losses + 1);
        if (pause >= left().timeout || !(await sleep(pause, options.signal, this.#hooks.closing))) throw error;
      }
    }
  }

  /** Resolves to false if the client closes first. */
  async #awaitConnection({ timeout, signal }: ReceiveOptions): Promise<boolean> {
    const { closing } = this.#hooks;
    const cancel = new AbortController();
    const stops = [signal, closing].map((each) => onAbort(each, () => cancel.abort(each?.reason)));
    try {
      await (await this.#source.createConnection({ anonymous: true, timeout, signal: cancel.signal })).close();
      return true;
    } catch (error) {
      if (!closing?.aborted) throw error;
      logIgnored('connecting for a receive of a closing client', error);
      return false;
    } finally {
      for (const stop of stops) stop();
    }
  }

  /** Acknowledges the message only once `read` has converted it, or once it is safe in the dead-letter queue. */
  #receiveOnce<T>(
    destination: Destination,
    options: ReceiveOptions,
    read: Read<T>,
    subscriber: Subscriber,
  ): Promise<T | undefined> {
    const { timeout, signal } = options;
    const selector = checkedSelector(options.selector);
    return withDeadline(`Receiving from ${describeDestination(destination)}`, setupLimits(options), (deadline) =>
      this.#shared.use(deadline, async ({ connection }) => {
        const session = await connection.createSession({ acknowledge: 'client', ...deadline.remaining });
        const take = async () => {
          const consumer = await session.createConsumer(destination, {
            selector,
            holdsOne: true,
            subscriber,
            ...deadline.remaining,
          });
          const receiving = consumer.receive({ timeout, signal });
          const stopListening = onAbort(this.#hooks.closing, () => void consumer.close());
          const message = await receiving.finally(stopListening);
          return message && this.#readAndAcknowledge({ connection, session }, message, read);
        };
        return thenClose(take, () => session.close());
      }),
    );
  }

  /**
   * A message that `read` refuses is dead-lettered in the transaction, and the next one is taken. Failing the call would roll
   * the dead letter back too, and every later transaction would meet the same message.
   */
  async receiveIn<T>(
    transaction: TransactionContext,
    destination: Destination,
    options: ReceiveOptions,
    read: Read<T>,
  ): Promise<T | undefined> {
    const selector = checkedSelector(options.selector);
    const action = `Receiving from ${describeDestination(destination)}`;
    const holder = await waitFor(action, setupLimits(options), transaction.holder);
    const consumer = await transaction.consumerFor(holder.session, destination, { selector, ...setupLimits(options) });
    const stops = [transaction.ending, this.#hooks.closing].map((signal) =>
      onAbort(signal, () => void consumer.close()),
    );
    const endsAt = performance.now() + (options.timeout ?? DEFAULT_WAIT);
    try {
      while (!transaction.ending.aborted && !this.#hooks.closing?.aborted) {
        const message = await consumer.receive({
          timeout: Math.max(0, endsAt - performance.now()),
          signal: options.signal,
        });
        if (message === undefined) break;
        try {
          return await read(message);
        } catch (error) {
          await this.#deadLetterIn(transaction, holder, message, error);
        }
      }
      return undefined;
    } finally {
      for (const stop of stops) stop();
    }
  }

  async *browse(queue: Destination, options: BrowseOptions): AsyncGenerator<ReceivedMessage> {
    checkedSelector(options.selector);
    const { opening, release } = await this.#hooks.run('work', async () => this.#shared.acquire());
    // A loop that is never finished must not keep the client from closing.
    let releasing: Promise<void> | undefined;
    const releaseOnce = () => {
      releasing ??= release();
      return releasing;
    };
    const stopListening = onAbort(this.#hooks.closing, () => void releaseOnce());
    try {
      const { session } = await waitFor(`Browsing ${describeDestination(queue)}`, options, opening);
      yield* session.createBrowser(queue, options);
    } finally {
      stopListening();
      await releaseOnce();
    }
  }

  async #readAndAcknowledge<T>(holder: SessionHolder, message: ReceivedMessage, read: Read<T>): Promise<T> {
    let result: T;
    try {
      result = await read(message);
    } catch (error) {
      const whereItIs = await this.#deadLetter(holder, message, error);
      if (isError(error)) error.message += ` ${whereItIs}`;
      throw error;
    }
    // A failed acknowledgement leads to a duplicate, whereas withholding the message could lose it.
    await holder.session.acknowledge(message).catch(ignoreError('acknowledging a received message'));
    return result;
  }

  async #deadLetterIn(
    transaction: TransactionContext,
    { connection, session }: SessionHolder,
    message: ReceivedMessage,
    error: unknown,
  ): Promise<void> {
    const deadLetterQueue = defaultDeadLetterQueue(message.destination, traitsOf(connection).nameSyntax);
    await sendDeadLetter(session.createProducer(deadLetterQueue), message, { error, attempts: 1 }).catch(
      (failure: unknown) => {
        // A commit would acknowledge the message without its dead letter.
        transaction.setRollbackOnly(failure);
        throw failure;
      },
    );
    transaction.onCommit(() => this.#hooks.deadLetter({ message, error, attempts: 1, deadLetterQueue }));
  }

  /** Dead-letters an unreadable message, which would otherwise fail every later receive. Returns a sentence on where it is. */
  async #deadLetter({ connection, session }: SessionHolder, message: ReceivedMessage, error: unknown): Promise<string> {
    const deadLetterQueue = defaultDeadLetterQueue(message.destination, traitsOf(connection).nameSyntax);
    try {
      await sendDeadLetter(session.createProducer(deadLetterQueue), message, { error, attempts: 1 });
    } catch (failure) {
      return `The message was not acknowledged, because it could not be dead-lettered: ${reasonOf(failure)}`;
    }
    await session.acknowledge(message).catch(ignoreError('acknowledging a dead-lettered message'));
    this.#hooks.deadLetter({ message, error, attempts: 1, deadLetterQueue });
    return `The message is now in ${describeDestination(deadLetterQueue)}.`;
  }
}
