import {
  SendError,
  type CallOptions,
  type Connection,
  type Destination,
  type Message,
  type Session,
} from '../index.js';
import { hasCode, ignore } from '../support/errors.js';

export interface OutboundMessage {
  readonly destination: Destination;
  readonly message: Message;
  readonly duplicateId?: string | undefined;
}

export interface BatchSendResult {
  /** The ids of the parcels that the broker has confirmed, which are always the first. */
  readonly ids: readonly string[];
  /** Why the next was not. `inDoubt` is how many of the rest may have arrived all the same. */
  readonly failure?: { readonly error: unknown; readonly inDoubt: number };
}

const mayHaveArrived = (error: unknown) =>
  error instanceof SendError ? error.outcome === 'unknown' : hasCode(error, 'TRANSACTION_IN_DOUBT');

/** Sends many messages in few round trips, and lets none arrive ahead of one that failed. One call at a time. */
export class OrderedSender {
  readonly connection: Connection;
  readonly #call: CallOptions;
  readonly #sessions: { plain?: Session; transacted?: Session } = {};

  constructor(connection: Connection, call: CallOptions = {}) {
    this.connection = connection;
    this.#call = call;
  }

  /** Never rejects. */
  async send(parcels: readonly OutboundMessage[]): Promise<BatchSendResult> {
    const canTransact = this.connection.capabilities.transactions !== 'refused';
    if (parcels.length === 1 || !canTransact) return this.#oneByOne(parcels);
    if (parcels.every(({ duplicateId }) => duplicateId !== undefined)) return this.#sideBySide(parcels);
    const sendInTransaction = await this.sendInTransaction(parcels);
    // The broker does not say which of them it refused.
    return sendInTransaction.failure?.inDoubt === 0 && this.connection.isOpen
      ? this.#oneByOne(parcels)
      : sendInTransaction;
  }

  async close(): Promise<void> {
    await Promise.all(Object.values(this.#sessions).map((session) => session.close()));
  }

  async #oneByOne(parcels: readonly OutboundMessage[]): Promise<BatchSendResult> {
    const ids: string[] = [];
    try {
      for (const parcel of parcels) ids.push(await this.#post(await this.#session('plain'), parcel));
      return { ids };
    } catch (error) {
      return { ids, failure: { error, inDoubt: Number(mayHaveArrived(error)) } };
    }
  }

  /** In one transaction, so that all arrive or none does. Never rejects. */
  async sendInTransaction(parcels: readonly OutboundMessage[]): Promise<BatchSendResult> {
    try {
      const session = await this.#session('transacted');
      const ids = await Promise.all(parcels.map((parcel) => this.#post(session, parcel)));
      await session.commit(this.#call);
      return { ids };
    } catch (error) {
      await this.#sessions.transacted?.close(this.#call);
      return { ids: [], failure: { error, inDoubt: hasCode(error, 'TRANSACTION_IN_DOUBT') ? parcels.length : 0 } };
    }
  }

  /** Duplicates are not detected within a transaction. A lost connection still cuts these off in their order. */
  async #sideBySide(parcels: readonly OutboundMessage[]): Promise<BatchSendResult> {
    const session = await this.#session('plain').catch(ignore);
    if (session === undefined) return this.#oneByOne(parcels);
    const ids: string[] = [];
    for (const result of await Promise.allSettled(parcels.map((parcel) => this.#post(session, parcel)))) {
      if (result.status === 'rejected') {
        return { ids, failure: { error: result.reason, inDoubt: parcels.length - ids.length } };
      }
      ids.push(result.value);
    }
    return { ids };
  }

  async #post(session: Session, { destination, message, duplicateId }: OutboundMessage): Promise<string> {
    return (await session.createProducer(destination).send(message, { ...this.#call, duplicateId })).messageId;
  }

  async #session(kind: 'plain' | 'transacted'): Promise<Session> {
    const known = this.#sessions[kind];
    if (known?.isOpen) return known;
    const options = { ...this.#call, transacted: kind === 'transacted' };
    return (this.#sessions[kind] = await this.connection.createSession(options));
  }
}
