import { randomUUID } from 'node:crypto';
import {
  SubscriptionTracker,
  SendWindow,
  closedError,
  ignore,
  withDeadline,
  type Deadline,
  type JmsError,
  type LoginOptions,
} from '../../src/transport/toolkit.js';
import type { Dialect } from './dialects/dialect.js';
import { Wire, type WireSettings } from './wire.js';

const MAX_UNCONFIRMED = 1_000;

export interface Settings extends WireSettings {
  readonly nonAtomicTransactions: boolean;
  readonly unmarkedBodies: 'text' | 'bytes' | undefined;
}

/** A wire that is opened when it is needed, and again after it has ended. */
export class SpareWire {
  readonly #open: () => Promise<Wire>;
  #opening: Promise<Wire> | undefined;
  #wire: Wire | undefined;

  constructor(open: () => Promise<Wire>) {
    this.#open = open;
  }

  get(): Promise<Wire> {
    if (this.#wire?.reason) [this.#opening, this.#wire] = [undefined, undefined];
    if (this.#opening !== undefined) return this.#opening;
    this.#opening = this.#open().then((wire) => (this.#wire = wire));
    this.#opening.catch(() => (this.#opening = undefined));
    return this.#opening;
  }
}

/** What the sessions of one connection share. Beside its main wire it may have others, which end with it. */
export class Peer {
  readonly main: Wire;
  readonly dialect: Dialect;
  readonly settings: Settings;
  readonly clientId: string | undefined;
  /** Marks what this connection publishes, for noLocal. */
  readonly origin: string;
  readonly subscriptions = new SubscriptionTracker();
  readonly sendWindow = new SendWindow(MAX_UNCONFIRMED);
  /** For sends outside transactions. */
  readonly sending: SpareWire;
  readonly #login: LoginOptions;
  readonly #others = new Set<Wire>();
  readonly #ending = new AbortController();

  constructor(main: Wire, settings: Settings, login: LoginOptions) {
    this.main = main;
    this.dialect = main.dialect;
    this.settings = settings;
    this.clientId = login.clientId;
    this.origin = login.clientId ?? randomUUID();
    this.sending = new SpareWire(async () => (this.dialect.quirks.disconnectsOnError ? this.openWire() : main));
    this.#login = login;
    main.whenEnded((reason) => this.#cutOthers(reason));
  }

  /** The prefix of the names of durable subscriptions, where that is all that a client id is. A stored format. */
  get subscriptionScope(): string {
    return this.clientId ?? 'jmskit';
  }

  async openWire(clientId?: string): Promise<Wire> {
    const wire = await withDeadline('Connecting', { signal: this.#ending.signal }, (deadline) =>
      Wire.open(this.settings, { ...this.#login, clientId }, deadline),
    );
    if (this.main.reason) wire.cut(this.main.reason);
    this.#others.add(wire);
    wire.whenEnded(() => this.#others.delete(wire));
    return wire;
  }

  /** Never fails. */
  async closeWire(wire: Wire): Promise<void> {
    if (wire !== this.main)
      await withDeadline('Disconnecting', undefined, (deadline) => wire.close(deadline)).catch(ignore);
  }

  /** For work whose failure must not cost another wire, or that needs another client id. */
  async onOwnWire<T>(clientId: string | undefined, work: (wire: Wire) => Promise<T>): Promise<T> {
    const wire = await this.openWire(clientId);
    return work(wire).finally(() => this.closeWire(wire));
  }

  async close(deadline: Deadline): Promise<void> {
    this.#ending.abort(closedError('connection'));
    await Promise.all(Array.from(this.#others, (wire) => wire.close(deadline)));
    await this.main.close(deadline);
  }

  #cutOthers(reason: JmsError): void {
    this.#ending.abort(reason);
    for (const wire of this.#others) wire.cut(reason);
  }
}
