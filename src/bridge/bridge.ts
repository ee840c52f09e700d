import { DISCONNECT, BackgroundService } from '../service/background-service.js';
import { JmsError, UnsupportedFeatureError, type CallOptions } from '../index.js';
import { describeDestination } from '../message/destination.js';
import { describeMessage } from '../message/message.js';
import { sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { withDeadline } from '../support/deadline.js';
import { ignore, reasonOf } from '../support/errors.js';
import { EventPublisher, type LogLines } from '../support/event-publisher.js';
import type { Bridge, BridgeEvents, BridgeOptions } from './api.js';
import { Carrier } from './carrier.js';
import { Intake } from './intake.js';
import { bridgeSettings, type BridgeSettings } from './settings.js';

const LOG_LINES: LogLines<BridgeEvents> = {
  forwarded: ignore,
  dropped: ignore,
  deadLetter: ({ message, error, deadLetterQueue }) => [
    'error',
    `The bridge moved ${describeMessage(message)} to ${describeDestination(deadLetterQueue)}: ${reasonOf(error)}`,
  ],
  unconfirmed: ({ message, error }) => [
    'error',
    `The bridge may have lost ${describeMessage(message)}: ${reasonOf(error)}`,
  ],
  interrupted: ({ side, error, attempt }) => [
    'warn',
    `The bridge's ${side} failed (attempt ${attempt}): ${reasonOf(error)}`,
  ],
};

/** Creates a bridge. Nothing connects until `start()`. */
export const createBridge = (options: BridgeOptions): Bridge =>
  new MessageBridge(bridgeSettings(options), options.logger);

const blame = (side: 'source' | 'target') => (cause: unknown) => {
  throw cause instanceof JmsError
    ? new JmsError(cause.code, `The bridge's ${side} failed. ${cause.message}`, { cause })
    : cause;
};

class MessageBridge implements Bridge {
  readonly #settings: BridgeSettings;
  readonly #events: EventPublisher<BridgeEvents>;
  readonly #runner: BackgroundService<Intake>;

  constructor(settings: BridgeSettings, logger: BridgeOptions['logger']) {
    this.#settings = settings;
    this.#events = new EventPublisher(LOG_LINES, logger);
    this.#runner = new BackgroundService('bridge', [settings.source, settings.target], {
      connect: (options) => this.#connect(options),
      work: (intake, stopping) => this.#supervise(intake, stopping),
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

  on<Event extends keyof BridgeEvents>(event: Event, listener: (event: BridgeEvents[Event]) => unknown): this {
    this.#events.add(event, listener, false);
    return this;
  }

  once<Event extends keyof BridgeEvents>(event: Event, listener: (event: BridgeEvents[Event]) => unknown): this {
    this.#events.add(event, listener, true);
    return this;
  }

  off<Event extends keyof BridgeEvents>(event: Event, listener: (event: BridgeEvents[Event]) => unknown): this {
    this.#events.remove(event, listener);
    return this;
  }

  #connect(options: CallOptions): Promise<Intake> {
    return withDeadline('Starting the bridge', options, async (deadline) => {
      const { broker, capabilities } = await this.#settings.target
        .connection(deadline.remaining)
        .catch(blame('target'));
      if (this.#settings.guarantee === 'onceOnly' && capabilities.duplicateDetection === 'refused') {
        throw new UnsupportedFeatureError(broker, 'duplicate detection', "Choose the guarantee 'atLeastOnce'.");
      }
      await this.#settings.source.connection(deadline.remaining).catch(blame('source'));
      return Intake.open(this.#settings, deadline.remaining);
    });
  }

  async #supervise(first: Intake, signal: AbortSignal): Promise<void> {
    const carrier = new Carrier(this.#settings, this.#events, signal);
    const isStopping = () => signal.aborted;
    for (let intake: Intake | undefined = first, attempt = 0; !isStopping();) {
      try {
        intake ??= await Intake.open(this.#settings, { signal });
        await carrier.carry(intake, await intake.next(signal));
        attempt = 0;
      } catch (error) {
        if (isStopping()) return;
        intake = undefined;
        this.#events.emit('interrupted', { side: 'source', error, attempt: ++attempt });
        await this.#settings.source.disconnect(DISCONNECT);
        await sleep(backoffDelay(this.#settings.backoff, attempt), signal);
      }
    }
  }
}
