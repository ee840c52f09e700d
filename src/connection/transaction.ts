import type { Deadline } from '../support/deadline.js';
import { JmsError, SendError, ignore, reasonOf, rolledBack, toJmsError } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import type { TransportSession } from '../transport/port.js';
import type { Held } from './inbox.js';
import type { ResourceState } from '../support/resource-state.js';
import { redeliver } from './unacknowledged.js';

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
export class Transaction {
  readonly #session: TransportSession;
  readonly #lifetime: ResourceState;
  readonly #abandon: (reason: JmsError) => void;
  readonly #sends = new InFlight();
  /** Resolves when the transaction before this one has ended. */
  readonly #turn: Promise<unknown>;
  /** A send with an unknown outcome, after which nobody can say what a commit would hold. */
  #spoiledBy: SendError | undefined;

  /** `abandon` gives up the session, for when the broker's side of the transaction is no longer known. */
  constructor(
    session: TransportSession,
    lifetime: ResourceState,
    abandon: (reason: JmsError) => void,
    after?: Promise<void>,
  ) {
    this.#session = session;
    this.#lifetime = lifetime;
    this.#abandon = abandon;
    this.#turn = Promise.resolve(after).catch(ignore);
  }

  send<T>(deadline: Deadline, send: () => Promise<T>): Promise<T> {
    const sending = deadline.race(this.#turn).then(() => {
      if (this.#lifetime.loss) throw this.#lifetime.loss;
      return send();
    });
    return this.#sends.track(
      sending.catch((error: unknown) => {
        if (error instanceof SendError && error.outcome === 'unknown') this.#spoiledBy ??= error;
        throw error;
      }),
    );
  }

  async commit(received: readonly Held[], deadline: Deadline): Promise<void> {
    const obstacle = await this.#quiet(deadline).then(
      () => this.#spoiledBy,
      (error: unknown) => error,
    );
    if (obstacle !== undefined) {
      await this.rollback(received, deadline).catch(ignore);
      throw rolledBack(obstacle);
    }
    try {
      await deadline.race(this.#session.commit(received.map((held) => held.delivery)));
    } catch (error) {
      if (error instanceof JmsError && error.code === 'TRANSACTION_ROLLED_BACK') throw error;
      const failure = inDoubt(error);
      this.#abandon(failure);
      throw failure;
    }
  }

  async rollback(received: readonly Held[], deadline: Deadline): Promise<void> {
    // At once, so that a receive that does not wait for the rollback gets these before any later message.
    redeliver(received);
    try {
      await this.#quiet(deadline);
      await deadline.race(this.#session.rollback());
    } catch (error) {
      // Ending the session is a rollback too.
      const failure = toJmsError(error, 'BROKER_REFUSED', 'The rollback failed');
      this.#abandon(failure);
      throw failure;
    }
  }

  async #quiet(deadline: Deadline): Promise<void> {
    await deadline.race(Promise.all([this.#turn, this.#sends.idle()]));
    if (this.#lifetime.loss) throw this.#lifetime.loss;
  }
}
