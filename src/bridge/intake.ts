import { receiveBatch } from '../scanning/receive-batch.js';
import type { CallOptions, Connection, MessageConsumer, ReceivedMessage, Session } from '../index.js';
import type { Failure } from '../message/dead-letter.js';
import { sendDeadLetter } from '../message/send-dead-letter.js';
import { closedError } from '../support/errors.js';
import type { BridgeSettings } from './settings.js';
import { traitsOf } from '../transport/broker-traits.js';

/** The bridge's hold on its source, for the life of one connection. */
export class Intake {
  readonly #settings: BridgeSettings;
  readonly #connection: Connection;
  readonly #session: Session;
  readonly #consumer: MessageConsumer;

  static async open(settings: BridgeSettings, call: CallOptions): Promise<Intake> {
    const { source, from, consuming, guarantee, batch } = settings;
    const connection = await source.connection(call);
    // Only a commit tells that the broker has seen an acknowledgement, except over REST.
    const mayRedeliver = from.kind === 'queue' || consuming.durable;
    const transacted = guarantee === 'atMostOnce' && mayRedeliver && !traitsOf(connection).confirmsAcknowledgements;
    const session = await connection.createSession({
      ...call,
      ...(transacted ? { transacted } : { acknowledge: 'client' }),
    });
    const consumer = await session.createConsumer(from, {
      ...call,
      ...consuming,
      prefetch: 2 * batch.size,
      keepsOrder: true,
    });
    return new Intake(settings, connection, session, consumer);
  }

  private constructor(settings: BridgeSettings, connection: Connection, session: Session, consumer: MessageConsumer) {
    this.#settings = settings;
    this.#connection = connection;
    this.#session = session;
    this.#consumer = consumer;
  }

  async next(signal: AbortSignal): Promise<ReceivedMessage[]> {
    const first = await this.#consumer.receive({ timeout: Infinity, signal });
    if (first === undefined) throw closedError('connection');
    // Over REST each message in hand needs a consumer of its own, and a crash would give them back in any order.
    return traitsOf(this.#connection).usesConsumerPerMessage
      ? [first]
      : receiveBatch(this.#consumer, first, this.#settings.batch, signal);
  }

  /** Fails with the reason if the messages in hand have gone back to the broker. */
  async throwIfLost(): Promise<void> {
    if (!this.#consumer.isOpen) await this.#consumer.receive({ timeout: 0 });
  }

  /** In a transaction they have to be all that it holds. */
  async settle(messages: readonly ReceivedMessage[]): Promise<void> {
    if (this.#session.transacted) await this.#session.commit();
    else await Promise.all(messages.map((message) => this.#session.acknowledge(message)));
  }

  async deadLetter(message: ReceivedMessage, failure: Failure): Promise<void> {
    const { source, deadLetter, consuming } = this.#settings;
    await using session = await (await source.connection()).createSession();
    await sendDeadLetter(session.createProducer(deadLetter), message, {
      ...failure,
      subscription: consuming.subscription,
    });
  }
}
