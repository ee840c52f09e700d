import type { CallOptions } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { BackgroundService } from '../../service/background-service.js';
import { CALL_RULES, withDeadline } from '../../support/deadline.js';
import { noop, reasonOf } from '../../support/errors.js';
import { checkOptions, is } from '../../support/options.js';
import { EventPublisher, type LogLines } from '../../support/event-publisher.js';
import { WakeupSignal } from '../../support/wakeup-signal.js';
import { MIGRATOR } from '../tables.js';
import type { ParkedMessage, Relay, RelayEvents, RelayOptions } from './api.js';
import { DisconnectTracker } from './disconnect-tracker.js';
import { listenForNotifications } from './notification-listener.js';
import { relaySettings, type RelaySettings } from './settings.js';
import { OutboxRepository } from './outbox-repository.js';
import { RelayWorker, type RelayContext } from './relay-worker.js';

/** With two workers, one can query the database while the other waits for the broker. */
const WORKERS = 2;

const idsRule = is.rule(
  'an array of the ids that listParked() gives',
  (value) => Array.isArray(value) && value.every((id) => typeof id === 'string' && /^\d{1,18}$/.test(id)),
);

const describeParked = ({ id, destination }: ParkedMessage) =>
  `row ${id} of the outbox, for ${describeDestination(destination)}`;

const LOG_LINES: LogLines<RelayEvents> = {
  published: noop,
  refused: (event) => [
    'warn',
    `The broker refused ${describeParked(event)} (attempt ${event.attempts}): ${event.reason}`,
  ],
  parked: (event) => ['error', `The relay has parked ${describeParked(event)}: ${event.reason}`],
  interrupted: ({ side, error, attempt }) => [
    'warn',
    `The relay's ${side} failed (attempt ${attempt}): ${reasonOf(error)}`,
  ],
};

/** Creates a relay. Nothing connects until `start()`. */
export const createRelay = (options: RelayOptions): Relay => new OutboxRelay(relaySettings(options), options.logger);

class OutboxRelay implements Relay {
  readonly #settings: RelaySettings;
  readonly #repository: OutboxRepository;
  readonly #events: EventPublisher<RelayEvents>;
  readonly #service: BackgroundService<void>;

  constructor(settings: RelaySettings, logger: RelayOptions['logger']) {
    this.#settings = settings;
    this.#repository = new OutboxRepository(settings);
    this.#events = new EventPublisher(LOG_LINES, logger);
    this.#service = new BackgroundService('relay', [settings.broker], {
      connect: (options) => this.#connect(options),
      work: (_, stopping) => this.#work(stopping),
    });
  }

  get isRunning(): boolean {
    return this.#service.isRunning;
  }

  start(options?: CallOptions): Promise<void> {
    return this.#service.start(options);
  }

  stop(options?: CallOptions): Promise<void> {
    return this.#service.stop(options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async listParked(options: CallOptions & { readonly limit?: number } = {}): Promise<ParkedMessage[]> {
    checkOptions('listParked()', options, { ...CALL_RULES, limit: is.integer(1) });
    const { limit = 100, ...call } = options;
    return this.#repository.listParked(limit, call);
  }

  async retryParked(options: CallOptions & { readonly ids?: readonly string[] } = {}): Promise<number> {
    checkOptions('retryParked()', options, { ...CALL_RULES, ids: idsRule });
    const { ids, ...call } = options;
    return this.#repository.retryParked(ids, call);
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
      await deadline.race(MIGRATOR.requireCurrentVersion(database, tables));
      await broker.connection(deadline.remaining);
    });
  }

  async #work(stopping: AbortSignal): Promise<void> {
    const settings = this.#settings;
    const events = this.#events;
    const wakeup = new WakeupSignal();
    const context: RelayContext = {
      settings,
      repository: this.#repository,
      events,
      wakeup,
      stopping,
      backoffs: new Map(),
      disconnects: new DisconnectTracker(),
    };
    const onListenError = (error: unknown) => events.emit('interrupted', { side: 'database', error, attempt: 1 });
    await Promise.all([
      listenForNotifications(settings, stopping, wakeup.notify, onListenError),
      ...Array.from({ length: WORKERS }, () => new RelayWorker(context).run()),
    ]);
  }
}
