import { destinationKey, type Destination } from '../message/destination.js';
import type { CallOptions } from '../support/deadline.js';
import { debug, describeForDebug, ignoreError } from '../support/debug.js';
import { Deferred } from '../support/deferred.js';
import { JmsError, markHandled, reasonOf } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import type { Connection, ConnectionSource } from '../connection/api.js';
import type { MessageConsumer } from '../consumer/api.js';
import type { Session } from '../session/api.js';

export interface SessionHolder {
  readonly connection: Connection;
  readonly session: Session;
}

/** The calls that share one transacted session. Whoever opened the session commits it, after `finish()`. */
export class TransactionContext {
  readonly source: ConnectionSource;
  readonly holder: Promise<SessionHolder>;
  readonly #calls = new InFlight();
  readonly #consumers = new Map<string, Promise<MessageConsumer>>();
  readonly #ending = new AbortController();
  readonly #failing = new Deferred<never>();
  readonly #onCommit: (() => void)[] = [];
  #rollbackOnly: { readonly cause: unknown } | undefined;

  constructor(source: ConnectionSource, holder: Promise<SessionHolder>) {
    this.source = source;
    this.holder = holder;
    markHandled(holder);
  }

  /** Aborts when the transaction takes no more calls, so that waiting receives can end. */
  get ending(): AbortSignal {
    return this.#ending.signal;
  }

  /** Rejects when the transaction's work has failed, so that the rollback need not wait for the user's code. */
  get failing(): Promise<never> {
    return this.#failing.promise;
  }

  /** A call that fails after the work has returned forces a rollback, because no code is left to handle its error. */
  run<T>(call: () => Promise<T>): Promise<T> {
    const calling = call().catch((error: unknown) => {
      if (this.ending.aborted) this.setRollbackOnly(error);
      throw error;
    });
    // The caller gets a new promise, so that a failure that nobody awaits is still an unhandled rejection.
    return this.#calls.track(calling).then((result) => result);
  }

  /** All receives from a destination share one consumer, because each consumer stays subscribed until the commit. */
  consumerFor(session: Session, destination: Destination, options: CallOptions & { selector: string | undefined }) {
    const key = `${destinationKey(destination)}\n${options.selector ?? ''}`;
    const opening = this.#consumers.get(key) ?? session.createConsumer(destination, options);
    this.#consumers.set(key, opening);
    opening.catch((error: unknown) => {
      debug?.(`Could not open a consumer in a transaction: ${describeForDebug(error)}`);
      this.#consumers.delete(key);
    });
    return opening;
  }

  setRollbackOnly(cause: unknown): void {
    this.#rollbackOnly ??= { cause };
  }

  onCommit(callback: () => void): void {
    this.#onCommit.push(callback);
  }

  committed(): void {
    for (const callback of this.#onCommit) callback();
  }

  /** Waits for the calls under way. Resolves with the reason why the transaction must not be committed, if there is one. */
  async finish(hasFailed: boolean): Promise<JmsError | undefined> {
    if (hasFailed)
      this.#failing.reject(new JmsError('ILLEGAL_STATE', 'The transaction has failed and was rolled back.'));
    this.#ending.abort();
    await this.#calls.idle();
    await Promise.all(
      Array.from(this.#consumers.values(), (opening) =>
        opening.then((consumer) => consumer.close(), ignoreError('closing a consumer that never opened')),
      ),
    );
    if (this.#rollbackOnly === undefined) return undefined;
    const problem = 'The transaction was rolled back, because a part of it failed.';
    return new JmsError(
      'TRANSACTION_ROLLED_BACK',
      `${problem} ${reasonOf(this.#rollbackOnly.cause)}`,
      this.#rollbackOnly,
    );
  }
}
