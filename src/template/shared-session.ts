import { debug, describeForDebug, ignoreError } from '../support/debug.js';
import { atEndOfTick } from '../support/event-loop.js';
import type { SessionHolder } from '../transaction/transaction-context.js';
import type { ConnectionSource } from '../connection/api.js';
import { CachingConnectionFactory } from '../pool/caching-connection-factory.js';
import { stillOffline } from '../connection/reconnect.js';
import { waitFor, type Deadline } from '../support/deadline.js';
import { hasCode } from '../support/errors.js';

/** How long a call that has already run out of time waits for its clean-up, which then goes on in the background. */
const CLOSE_AFTER_TIMEOUT = { timeout: 250 };

interface SessionRef {
  readonly opening: Promise<SessionHolder>;
  readonly cancel: AbortController;
  holder?: SessionHolder;
  failed?: boolean;
  users: number;
  /** How many of the users still wait for the session. */
  waiting: number;
}

const sharedBySource = new WeakMap<ConnectionSource, SharedSession>();

const afterClosing = (closing: Promise<unknown>, failure: unknown) =>
  (hasCode(failure, 'TIMEOUT', 'ABORTED') ? waitFor('Closing', CLOSE_AFTER_TIMEOUT, closing) : closing).catch(
    ignoreError('cleaning up after a template call'),
  );

/** Runs `work`, then `close`. */
export async function thenClose<T>(work: () => Promise<T>, close: () => Promise<unknown>): Promise<T> {
  let failure: unknown;
  try {
    return await work();
  } catch (error) {
    failure = error;
    throw error;
  } finally {
    await afterClosing(close(), failure);
  }
}

/**
 * One connection and one session for all the template calls on a factory that overlap, released when the last has ended.
 * Ten thousand concurrent sends therefore need one session, and an idle template holds none.
 */
export class SharedSession {
  readonly #source: ConnectionSource;
  #current: SessionRef | undefined;

  static of(source: ConnectionSource): SharedSession {
    const shared = sharedBySource.get(source) ?? new SharedSession(source);
    sharedBySource.set(source, shared);
    return shared;
  }

  private constructor(source: ConnectionSource) {
    this.#source = source;
  }

  /** `deadline` limits the wait for the connection; `work` sets its own limits. */
  async use<T>(deadline: Deadline, work: (holder: SessionHolder) => Promise<T>): Promise<T> {
    const ref = this.#join();
    let failure: unknown;
    try {
      // A call must not overtake an earlier one that still waits for the session.
      let holder = ref.waiting === 0 ? ref.holder : undefined;
      if (holder === undefined) {
        ref.waiting++;
        try {
          holder = await deadline.race(ref.opening);
        } catch (error) {
          const { outage } = this.#source;
          throw outage && hasCode(error, 'TIMEOUT') ? stillOffline(outage) : error;
        } finally {
          ref.waiting--;
        }
      }
      return await work(holder);
    } catch (error) {
      failure = error;
      throw error;
    } finally {
      const closing = this.#leave(ref);
      if (closing !== undefined) await afterClosing(closing, failure);
    }
  }

  acquire(): { opening: Promise<SessionHolder>; release: () => Promise<void> } {
    const ref = this.#join();
    return { opening: ref.opening, release: async () => this.#leave(ref) };
  }

  /** Releases at once a session that is only being kept for a next call. */
  async release(): Promise<void> {
    if (this.#current?.users === 0) await this.#close(this.#current);
  }

  /** A pool's session is kept to the end of the tick, so that calls that follow each other borrow it once. */
  #leave(ref: SessionRef): Promise<void> | undefined {
    ref.users--;
    if (ref.users > 0) return undefined;
    if (!(this.#source instanceof CachingConnectionFactory && ref.holder)) return this.#close(ref);
    atEndOfTick(() => {
      if (ref.users === 0) this.#close(ref).catch(ignoreError('releasing the shared session'));
    });
    return undefined;
  }

  #join(): SessionRef {
    const current = this.#current;
    const isUsable = current !== undefined && !current.failed && current.holder?.session.isOpen !== false;
    const ref = isUsable ? current : this.#open();
    this.#current = ref;
    ref.users++;
    return ref;
  }

  #open(): SessionRef {
    const cancel = new AbortController();
    const open = async () => {
      const connection = await this.#source.createConnection({ anonymous: true, signal: cancel.signal });
      try {
        ref.holder = { connection, session: await connection.createSession({ signal: cancel.signal }) };
        return ref.holder;
      } catch (error) {
        void connection.close();
        throw error;
      }
    };
    const ref: SessionRef = { opening: open(), cancel, users: 0, waiting: 0 };
    ref.opening.catch((error: unknown) => {
      debug?.(`Could not open the shared session: ${describeForDebug(error)}`);
      ref.failed = true;
    });
    return ref;
  }

  async #close(ref: SessionRef): Promise<void> {
    if (this.#current === ref) this.#current = undefined;
    if (ref.holder === undefined) ref.cancel.abort();
    const holder = ref.holder ?? (await ref.opening.catch(ignoreError('releasing a shared session that never opened')));
    await holder?.connection.close();
  }
}
