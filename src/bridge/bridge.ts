import { DISCONNECT_OPTIONS, BackgroundService } from '../service/background-service.js';
import { JmsError, UnsupportedFeatureError, type CallOptions } from '../index.js';
import { describeDestination } from '../message/destination.js';
import { describeMessage } from '../message/message.js';
import { sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { withDeadline } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { noop, reasonOf } from '../support/errors.js';
import { EventPublisher, type LogLines } from '../support/event-publisher.js';
import type { Bridge, BridgeEvents, BridgeOptions } from './api.js';
import { BridgeForwarder } from './bridge-forwarder.js';
import { DeadLetterSender } from './dead-letter-sender.js';
import { RequeuedFailures } from './requeued-failures.js';
import { SourceConsumer } from './source-consumer.js';
import { bridgeSettings, type BridgeSettings } from './settings.js';
import { connectToTarget } from './target-connection.js';

const LOG_LINES: LogLines<BridgeEvents> = {
  forwarded: noop,
  dropped: noop,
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

const rethrowNaming = (side: 'source' | 'target') => (cause: unknown) => {
  throw cause instanceof JmsError
    ? new JmsError(cause.code, `The bridge's ${side} failed. ${cause.message}`, { cause })
    : cause;
};

class MessageBridge implements Bridge {
  readonly #settings: BridgeSettings;
  readonly #events: EventPublisher<BridgeEvents>;
  readonly #service: BackgroundService<SourceConsumer>;
  readonly #requeued = new RequeuedFailures();

  constructor(settings: BridgeSettings, logger: BridgeOptions['logger']) {
    this.#settings = settings;
    this.#events = new EventPublisher(LOG_LINES, logger);
    this.#service = new BackgroundService('bridge', [settings.source, settings.target], {
      connect: (options) => this.#connect(options),
      work: (consumer, stopping) => this.#supervise(consumer, stopping),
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

  #connect(options: CallOptions): Promise<SourceConsumer> {
    return withDeadline('Starting the bridge', options, async (deadline) => {
      const { broker, capabilities } = await connectToTarget(this.#settings, deadline.remaining).catch(
        rethrowNaming('target'),
      );
      if (this.#settings.guarantee === 'onceOnly' && capabilities.duplicateDetection === 'refused') {
        throw new UnsupportedFeatureError(broker, 'duplicate detection', "Choose the guarantee 'atLeastOnce'.");
      }
      await this.#settings.source.connection(deadline.remaining).catch(rethrowNaming('source'));
      return this.#openConsumer(deadline.remaining);
    });
  }

  /** A message that the source cannot hand over stays there, and the bridge goes on with the others. */
  #openConsumer(call: CallOptions): Promise<SourceConsumer> {
    const report = (error: JmsError) => this.#events.emit('interrupted', { side: 'source', error, attempt: 1 });
    return SourceConsumer.open(this.#settings, call, report);
  }

  async #supervise(first: SourceConsumer, signal: AbortSignal): Promise<void> {
    const deadLetters = new DeadLetterSender(this.#settings, this.#events, this.#requeued, signal);
    const forwarder = new BridgeForwarder(this.#settings, this.#events, deadLetters, signal);
    const isStopping = () => signal.aborted;
    let consumer: SourceConsumer | undefined = first;
    let attempt = 0;
    while (!isStopping()) {
      try {
        consumer ??= await this.#openConsumer({ signal });
        await deadLetters.waitForCapacity(consumer);
        await forwarder.forward(consumer, await consumer.receiveBatch(signal));
        attempt = 0;
      } catch (error) {
        if (isStopping()) {
          logIgnored('stopping the bridge', error);
          break;
        }
        consumer = undefined;
        deadLetters.releaseUnacknowledged();
        attempt++;
        this.#events.emit('interrupted', { side: 'source', error, attempt });
        await this.#settings.source.disconnect(DISCONNECT_OPTIONS);
        await sleep(backoffDelay(this.#settings.backoff, attempt), signal);
      }
    }
    await deadLetters.close();
  }
}
