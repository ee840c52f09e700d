import type { PayloadCodec } from '../conversion/payload-codec.js';
import type { TypedEmitter } from '../support/typed-emitter.js';
import type { Subscriber } from '../transport/port.js';
import { CircuitBreaker } from './circuit-breaker.js';
import { HandlerFrames } from './handler-frames.js';
import { HandlerRouter, type Handler } from './handler-router.js';
import { ListenerMonitor, type ListenerEvents } from './listener-monitor.js';
import type { PoisonMessageDetector } from './poison-message-detector.js';
import type { ListenerSettings } from './settings.js';

/** What all listeners of a client share. */
export interface EndpointServices {
  readonly codec: PayloadCodec;
  readonly poisonDetector: PoisonMessageDetector;
  readonly events: TypedEmitter<ListenerEvents>;
}

/** The parts of a listener that stay the same across messages, connections and restarts. */
export class ListenerEndpoint {
  readonly subscriber: Subscriber;
  readonly router: HandlerRouter;
  readonly handlerFrames = new HandlerFrames();
  readonly codec: PayloadCodec;
  readonly monitor: ListenerMonitor;
  readonly poisonDetector: PoisonMessageDetector;
  #settings: ListenerSettings;
  #circuitBreaker: CircuitBreaker | undefined;

  constructor(settings: ListenerSettings, call: Handler['call'], { codec, poisonDetector, events }: EndpointServices) {
    this.subscriber = { isListener: true, rejects: settings.whenExhausted === 'reject' };
    this.router = new HandlerRouter(codec, settings.handlers[0], call);
    this.codec = codec;
    this.monitor = new ListenerMonitor(settings, events);
    this.poisonDetector = poisonDetector;
    this.#settings = settings;
  }

  get settings(): ListenerSettings {
    return this.#settings;
  }

  get circuitBreaker(): CircuitBreaker | undefined {
    const options = this.#settings.circuitBreaker;
    if (options === undefined) return undefined;
    if (this.#circuitBreaker?.hasOptions(options) !== true)
      this.#circuitBreaker = new CircuitBreaker(options, this.monitor);
    return this.#circuitBreaker;
  }

  /** `settings` are the listener's new ones, and their last handler is that of `call`. */
  addHandler(settings: ListenerSettings, call: Handler['call']): void {
    this.#settings = settings;
    this.router.add(settings.handlers.at(-1) ?? settings.handlers[0], call);
  }
}
