// The breakers of opossum and cockatiel count calls and refuse them while open. This one has to count different
// messages, and keep those that arrive, so it shares only their states.
import { isDeepStrictEqual } from 'node:util';
import { fingerprintOf } from '../message/fingerprint.js';
import { backoffDelay } from '../support/backoff.js';
import { summarizeError } from '../support/error-details.js';
import { WakeupSignal } from '../support/wakeup-signal.js';
import type { CircuitBreakerOptions, CircuitState } from './api.js';
import type { InboundMessage } from './inbound-message.js';
import type { ListenerMonitor } from './listener-monitor.js';

/** The state of a listener's circuit. It survives the listener's connections, each of which has a `CircuitProber`. */
export class CircuitBreaker {
  /** Notified when the circuit opens. */
  readonly opened = new WakeupSignal();
  readonly #options: Required<CircuitBreakerOptions>;
  readonly #monitor: ListenerMonitor;
  /** The fingerprints of the messages that have failed since the last success. */
  readonly #failed = new Set<string>();
  #state: CircuitState = 'closed';
  #round = 1;
  #successes = 0;
  /** The count of successes when each message first failed. */
  readonly #successesAtFailure = new WeakMap<InboundMessage, number>();
  #lastError: unknown;

  constructor(options: Required<CircuitBreakerOptions>, monitor: ListenerMonitor) {
    this.#options = options;
    this.#monitor = monitor;
  }

  get state(): CircuitState {
    return this.#state;
  }

  get isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** The number of the coming or running round of probes, from 1. */
  get round(): number {
    return this.#round;
  }

  get threshold(): number {
    return this.#options.threshold;
  }

  /** Milliseconds to wait before the coming round of probes. */
  get delay(): number {
    return backoffDelay(this.#options, this.#round);
  }

  /** Why the listener takes no work, while the circuit is not closed. */
  get reason(): string | undefined {
    if (this.isClosed) return undefined;
    return `Its circuit breaker is open until a probe succeeds. The handler last failed with ${summarizeError(this.#lastError)}`;
  }

  hasOptions(options: Required<CircuitBreakerOptions>): boolean {
    return options === this.#options || isDeepStrictEqual(options, this.#options);
  }

  /** The success of a handler that was started before the circuit opened says too little, so only a probe closes it. */
  recordSuccess(messages: readonly InboundMessage[]): void {
    this.#successes++;
    if (this.isClosed) this.#failed.clear();
    else for (const inbound of messages) if (inbound.probe === 'running') inbound.probe = 'succeeded';
  }

  /** A message that fails both before and after another's success has a fault of its own, and does not count. */
  recordFailure(inbound: InboundMessage, error: unknown): void {
    this.#lastError = error;
    const successesBefore = this.#successesAtFailure.get(inbound) ?? this.#successes;
    this.#successesAtFailure.set(inbound, successesBefore);
    if (!this.isClosed || successesBefore < this.#successes) return;
    this.#failed.add(fingerprintOf(inbound.message));
    if (this.#failed.size < this.#options.threshold) return;
    this.#state = 'open';
    this.opened.notify();
    this.#monitor.reportCircuitOpened(error);
  }

  beginRound(): void {
    this.#state = 'halfOpen';
  }

  /** Ends a round in which no probe has succeeded. */
  endRound(): void {
    if (this.isClosed) return;
    this.#state = 'open';
    this.#round++;
  }

  close(): void {
    const wasClosed = this.isClosed;
    this.#state = 'closed';
    this.#round = 1;
    this.#failed.clear();
    this.#lastError = undefined;
    if (!wasClosed) this.#monitor.reportCircuitClosed();
  }
}
