import type { Deadline } from '../support/deadline.js';
import { JmsError, SendError, ignore, reasonOf, rolledBack, toJmsError } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import type { TransportSession } from '../transport/port.js';
import type { UnackedDelivery } from '../consumer/prefetch-buffer.js';
import type { ResourceState } from '../support/resource-state.js';
import { redeliver } from '../consumer/unacknowledged.js';

const inDoubt = (cause: unknown): JmsError =>
  new JmsError(
    'TRANSACTION_IN_DOUBT',
    `The transaction may or may not have been committed; check before repeating it. ${reasonOf(cause)}`,
    { cause },
  );

/**
 * One transaction of a session. Received messages are accepted only as part of the commit, and a rollback
 * redelivers them from here: that keeps their order, and needs no broker to redeliver on rollback.
 */
export class LocalTransaction {
  readonly #session: TransportSession;
  readonly #state: ResourceState;
  readonly #discardSession: (reason: JmsError) => void;
  readonly #sends = new InFlight();
  /** Resolves when the transaction before this one has ended. */
  readonly #previousEnded: Promise<unknown>;
  /** A send with an unknown outcome, after which nobody can say what a commit would hold. */
  #rollbackCause: SendError | undefined;

  /** `abandon` gives up the session, for when the broker's side of the transaction is no longer known. */
  constructor(
    session: TransportSession,
    state: ResourceState,
    discardSession: (reason: JmsError) => void,
    after?: Promise<void>,
  ) {
    this.#session = session;
    this.#state = state;
    this.#discardSession = discardSession;
    this.#previousEnded = Promise.resolve(after).catch(ignore);
  }

  send<T>(deadline: Deadline, send: () => Promise<T>): Promise<T> {
    const sending = deadline.race(this.#previousEnded).then(() => {
      if (this.#state.loss) throw this.#state.loss;
      return send();
    });
    return this.#sends.track(
      sending.catch((error: unknown) => {
        if (error instanceof SendError && error.outcome === 'unknown') this.#rollbackCause ??= error;
        throw error;
      }),
    );
  }

  async commit(received: readonly UnackedDelivery[], deadline: Deadline): Promise<void> {
    const rollbackCause = await this.#awaitSends(deadline).then(
      () => this.#rollbackCause,
      (error: unknown) => error,
    );
    if (rollbackCause !== undefined) {
      await this.rollback(received, deadline).catch(ignore);
      throw rolledBack(rollbackCause);
    }
    try {
      await deadline.race(this.#session.commit(received.map((held) => held.delivery)));
    } catch (error) {
      if (error instanceof JmsError && error.code === 'TRANSACTION_ROLLED_BACK') throw error;
      const failure = inDoubt(error);
      this.#discardSession(failure);
      throw failure;
    }
  }

  async rollback(received: readonly UnackedDelivery[], deadline: Deadline): Promise<void> {
    // At once, so that a receive that does not wait for the rollback gets these before any later message.
    redeliver(received);
    try {
      await this.#awaitSends(deadline);
      await deadline.race(this.#session.rollback());
    } catch (error) {
      // Ending the session is a rollback too.
      const failure = toJmsError(error, 'BROKER_REFUSED', 'The rollback failed');
      this.#discardSession(failure);
      throw failure;
    }
  }

  async #awaitSends(deadline: Deadline): Promise<void> {
    await deadline.race(Promise.all([this.#previousEnded, this.#sends.idle()]));
    if (this.#state.loss) throw this.#state.loss;
  }
}
