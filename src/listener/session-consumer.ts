import type { MessageConsumer } from '../consumer/api.js';
import type { Session } from '../session/api.js';
import type { ReceivedMessage } from '../message/message.js';
import { JmsError, ignore } from '../support/errors.js';
import type { InboundMessage } from './listener-endpoint.js';

/** A consumer and its session. A transaction covers all that a session has received, so each needs its own. */
export class SessionConsumer {
  readonly session: Session;
  readonly consumer: MessageConsumer;
  /** If not, it asks the broker for one message at a time. */
  fetchesAhead: boolean;
  activity: 'fetching' | 'closing' | undefined;
  #prefetch: number;
  #inHand = 0;
  #isWindingDown = false;

  constructor(session: Session, consumer: MessageConsumer, prefetch: number, fetchesAhead: boolean) {
    this.fetchesAhead = fetchesAhead;
    this.session = session;
    this.consumer = consumer;
    this.#prefetch = prefetch;
  }

  /** Whether another message would stay within the prefetch. */
  get hasRoom(): boolean {
    return this.#inHand < this.#prefetch;
  }

  get isEmpty(): boolean {
    return this.#inHand === 0;
  }

  widen(prefetch: number): void {
    if (prefetch <= this.#prefetch) return;
    this.#prefetch = prefetch;
    this.consumer.resize(prefetch);
  }

  /** It works off what it has prefetched first. Given back, that could return out of order. */
  stopFetchingAhead(): void {
    if (!this.#isWindingDown) this.consumer.resize(0);
    this.#isWindingDown = true;
    if (this.consumer.isIdle) this.fetchesAhead = false;
  }

  /** A message that has been prefetched. */
  poll(): ReceivedMessage | undefined {
    const message = this.consumer.poll();
    if (message !== undefined) this.#inHand++;
    return message;
  }

  /** Resolves with undefined once `signal` aborts. */
  async receive(signal: AbortSignal): Promise<ReceivedMessage | undefined> {
    let message: ReceivedMessage | undefined;
    try {
      message = await this.consumer.receive({ timeout: Infinity, signal });
      if (message === undefined) throw new JmsError('CLOSED', "The listener's connection was closed.");
    } catch (error) {
      if (!signal.aborted) throw error;
      // A message that was on its way would be overtaken by those of the other stations.
      if (!this.fetchesAhead) message = await this.consumer.receive({ timeout: 0 });
    }
    if (message !== undefined) this.#inHand++;
    return message;
  }

  /** In a transaction this commits, so the jobs have to be all that it holds. Undefined if nothing is left to wait for. */
  acknowledge(jobs: readonly InboundMessage[]): Promise<void> | undefined {
    if (this.session.transacted) return this.session.commit().finally(() => (this.#inHand -= jobs.length));
    this.#inHand -= jobs.length;
    let answers: Promise<void>[] | undefined;
    for (const { delivered } of jobs) {
      const answer = this.#accept(delivered);
      if (answer !== undefined) (answers ??= []).push(answer);
    }
    return answers && Promise.all(answers).then(ignore);
  }

  /** Discards what a transaction has sent, and puts its messages first in line. */
  async rollBack(): Promise<void> {
    if (this.session.transacted) await this.session.rollback();
  }

  /** Takes the first of those into the next transaction. */
  async retake(): Promise<void> {
    if (!this.session.transacted || (await this.consumer.receive({ timeout: 0 }))) return;
    throw new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.');
  }

  #accept(message: ReceivedMessage): Promise<void> | undefined {
    try {
      return this.session.accept(message);
    } catch (error) {
      return Promise.reject(error);
    }
  }
}
