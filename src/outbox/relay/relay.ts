import type { CallOptions } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { BackgroundService } from '../../service/background-service.js';
import { CALL_RULES, withDeadline } from '../../support/deadline.js';
import { ignore, reasonOf } from '../../support/errors.js';
import { checkOptions, is } from '../../support/options.js';
import { EventPublisher, type LogLines } from '../../support/event-publisher.js';
import { FORMAT } from '../tables.js';
import type { ParkedMessage, Relay, RelayEvents, RelayOptions } from './api.js';
import { Bell } from './bell.js';
import { relaySettings, type RelaySettings } from './settings.js';
import { Store } from './store.js';
import { Worker, type Shift } from './worker.js';

/** One asks the database while the other waits for the broker. */
const WORKERS = 2;

const idsRule = is.rule(
  'an array of the ids that listParked() gives',
  (value) => Array.isArray(value) && value.every((id) => typeof id === 'string' && /^\d{1,18}$/.test(id)),
);

const about = ({ id, destination }: ParkedMessage) =>
  `row ${id} of the outbox, for ${describeDestination(destination)}`;

const LOG_LINES: LogLines<RelayEvents> = {
  published: ignore,
  refused: (event) => ['warn', `The broker refused ${about(event)} (attempt ${event.attempts}): ${event.reason}`],
  parked: (event) => ['error', `The relay has parked ${about(event)}: ${event.reason}`],
  interrupted: ({ side, error, attempt }) => [
    'warn',
    `The relay's ${side} failed (attempt ${attempt}): ${reasonOf(error)}`,
  ],
};

/** Creates a relay. Nothing connects until `start()`. */
export const createRelay = (options: RelayOptions): Relay => new OutboxRelay(relaySettings(options), options.logger);

class OutboxRelay implements Relay {
  readonly #settings: RelaySettings;
  readonly #store: Store;
  readonly #events: EventPublisher<RelayEvents>;
  readonly #runner: BackgroundService<void>;

  constructor(settings: RelaySettings, logger: RelayOptions['logger']) {
    this.#settings = settings;
    this.#store = new Store(settings);
    this.#events = new EventPublisher(LOG_LINES, logger);
    this.#runner = new BackgroundService('relay', [settings.broker], {
      connect: (options) => this.#connect(options),
      work: (_, stopping) => this.#work(stopping),
    });
  }

  get isRunning(): boolean {
    return this.#runner.isRunning;
  }

  start(options?: CallOptions): Promise<void> {
    return this.#runner.start(options);
  }

  stop(options?: CallOptions): Promise<void> {
    return this.#runner.stop(options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async listParked(options: CallOptions & { readonly limit?: number } = {}): Promise<ParkedMessage[]> {
    checkOptions('listParked()', options, { ...CALL_RULES, limit: is.integer(1) });
    const { limit = 100, ...call } = options;
    return this.#store.listParked(limit, call);
  }

  async retryParked(options: CallOptions & { readonly ids?: readonly string[] } = {}): Promise<number> {
    checkOptions('retryParked()', options, { ...CALL_RULES, ids: idsRule });
    const { ids, ...call } = options;
    return this.#store.retryParked(ids, call);
  }

  on<Event extends keyof RelayEvents>(event: Event, listener: (event: RelayEvents[Event]) => unknown): this {
    this.#events.add(event, listener, false);
    return this;
  }

  once<Event extends keyof RelayEvents>(event: Event, listener: (event: RelayEvents[Event]) => unknown): this {
    this.#events.add(event, listener, true);
    return this;
  }

  off<Event extends keyof RelayEvents>(event: Event, listener: (event: RelayEvents[Event]) => unknown): this {
    this.#events.remove(event, listener);
    return this;
  }

  #connect(options: CallOptions): Promise<void> {
    const { database, tables, broker } = this.#settings;
    return withDeadline('Starting the relay', options, async (deadline) => {
      await deadline.race(FORMAT.require(database, tables));
      await broker.connection(deadline.remaining);
    });
  }

  async #work(stopping: AbortSignal): Promise<void> {
    const settings = this.#settings;
    const reporter = this.#events;
    const bell = new Bell();
    const shift: Shift = { settings, store: this.#store, reporter, bell, stopping, stalls: new Map() };
    await Promise.all([
      bell.listen(settings, stopping, (error) => reporter.emit('interrupted', { side: 'database', error, attempt: 1 })),
      ...Array.from({ length: WORKERS }, () => new Worker(shift).run()),
    ]);
  }
}
