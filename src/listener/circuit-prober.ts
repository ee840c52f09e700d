import { onAbort } from '../support/abort.js';
import { Deferred } from '../support/deferred.js';
import { runsOf } from '../support/lists.js';
import { MAX_HELD_MESSAGES } from '../transport/refused-dead-letters.js';
import type { CircuitBreaker } from './circuit-breaker.js';
import { setState, type InboundMessage } from './inbound-message.js';
import type { ListenerConnection } from './listener-connection.js';

/** Gives one consumer's messages to the executor as a task. `onEnd` is called when that has run. */
export type SubmitTask = (messages: readonly InboundMessage[], cancelled: AbortSignal, onEnd?: () => void) => void;

export interface ProberOptions {
  readonly breaker: CircuitBreaker;
  readonly connection: ListenerConnection;
  readonly batchSize: number;
  readonly submit: SubmitTask;
  /** Tells the dispatcher that a window has room again. */
  readonly wake: () => void;
}

/**
 * Keeps the messages of one connection while the circuit is open, and tries some of them as probes. Each round tries the
 * oldest message, which keeps the order. If that fails, it tries one other, because the oldest may be a poison message.
 */
export class CircuitProber {
  readonly #breaker: CircuitBreaker;
  readonly #connection: ListenerConnection;
  readonly #batchSize: number;
  readonly #submit: SubmitTask;
  readonly #wake: () => void;
  #deferred: InboundMessage[] = [];
  #isProbing = false;

  constructor({ breaker, connection, batchSize, submit, wake }: ProberOptions) {
    this.#breaker = breaker;
    this.#connection = connection;
    this.#batchSize = batchSize;
    this.#submit = submit;
    this.#wake = wake;
    onAbort(connection.stopping, () => this.#onStopping());
  }

  /** Keeps a message unacknowledged, without a handler's place, until the circuit closes. */
  defer(inbound: InboundMessage): void {
    inbound.tracked.tracker.log('Deferring', inbound.tracked);
    inbound.probe = undefined;
    setState(inbound, 'deferred');
    this.#deferred.push(inbound);
    if (this.#connection.stopping.aborted) this.#onStopping();
    else if (!this.#isProbing) void this.#keepProbing();
  }

  async #keepProbing(): Promise<void> {
    const connection = this.#connection;
    this.#isProbing = true;
    while (this.#waiting().length > 0) {
      if (!(await connection.track(connection.sleep(this.#breaker.delay, connection.stopping)))) return;
      this.#breaker.beginRound();
      const stopListening = onAbort(connection.stopping, () => this.#breaker.endRound());
      const succeeded = await this.#probeRound();
      stopListening();
      if (connection.stopping.aborted) return;
      if (succeeded === undefined) {
        this.#breaker.endRound();
        this.#askForUntriedMessage();
      } else this.#resume(succeeded);
    }
    this.#isProbing = false;
  }

  /** Resolves with the message whose probe has succeeded. */
  async #probeRound(): Promise<InboundMessage | undefined> {
    let [oldest] = this.#waiting();
    while (oldest !== undefined) {
      if (await this.#probe(oldest)) return oldest;
      // A message that is not deferred again was given up for a fault of its own, which says nothing of the dependency.
      if (oldest.tracked.state === 'deferred') break;
      [oldest] = this.#waiting();
    }
    const others = this.#candidates().filter((inbound) => inbound !== oldest);
    const [leastTried] = others.toSorted((one, other) => one.deferredFailures - other.deferredFailures);
    return leastTried !== undefined && (await this.#probe(leastTried)) ? leastTried : undefined;
  }

  async #probe(inbound: InboundMessage): Promise<boolean> {
    const ended = new Deferred();
    this.#deferred = this.#deferred.filter((other) => other !== inbound);
    setState(inbound, 'queued');
    inbound.probe = 'running';
    this.#submit([inbound], this.#connection.stopping, ended.resolve);
    await ended.promise;
    return hasSucceeded(inbound);
  }

  /**
   * The messages that may be probes: the first of each group. If those are so few that all may be poison messages, the
   * next one of each group is tried too from the fourth round on, and one more whenever the number of rounds doubles.
   */
  #candidates(): InboundMessage[] {
    const positions = new Map<string, number>();
    const placed = this.#waiting().map((inbound) => {
      const { group } = inbound;
      const position = group === undefined ? 0 : (positions.get(group) ?? 0);
      if (group !== undefined) positions.set(group, position + 1);
      return { inbound, position };
    });
    const areFew = placed.filter(({ position }) => position === 0).length < Math.max(2, this.#breaker.threshold);
    const lastPosition = areFew ? Math.max(0, Math.floor(Math.log2(this.#breaker.round)) - 1) : 0;
    return placed.filter(({ position }) => position <= lastPosition).map(({ inbound }) => inbound);
  }

  /** A window that is full of failing messages would never show that the dependency is back, so it grows by one. */
  #askForUntriedMessage(): void {
    if (this.#candidates().some(({ deferredFailures }) => deferredFailures === 0)) return;
    for (const consumer of this.#connection.allConsumers) {
      const { flow } = consumer;
      if (!consumer.hasRoom) flow.setProbeAllowance(Math.min(flow.probeAllowance + 1, MAX_HELD_MESSAGES));
    }
    this.#wake();
  }

  #resume(probe: InboundMessage): void {
    const waiting = this.#takeAll();
    // A message that the probe has overtaken in its group must not be handled after it.
    for (const inbound of waiting) {
      const isOvertaken =
        probe.group !== undefined && inbound.group === probe.group && inbound.sequence < probe.sequence;
      if (isOvertaken) inbound.isExhausted = true;
    }
    for (const { flow } of this.#connection.allConsumers) flow.setProbeAllowance(0);
    this.#breaker.close();
    for (const batch of batchesOf(waiting, this.#batchSize)) this.#submit(batch, this.#connection.stopping);
  }

  /** A subscription that is not durable would take its failed messages with it, so their last attempt is over. */
  #onStopping(): void {
    const waiting = this.#takeAll();
    if (this.#connection.destinations.isDurable) return;
    for (const inbound of waiting.filter(({ lastFailure }) => lastFailure !== undefined)) {
      inbound.isExhausted = true;
      this.#submit([inbound], this.#connection.closed);
    }
  }

  /** The deferred messages in the order of their arrival. Revoked ones are dropped. */
  #waiting(): readonly InboundMessage[] {
    this.#deferred = this.#deferred
      .filter(({ tracked }) => tracked.state === 'deferred')
      .sort((one, other) => one.sequence - other.sequence);
    return this.#deferred;
  }

  #takeAll(): readonly InboundMessage[] {
    const waiting = this.#waiting();
    this.#deferred = [];
    for (const inbound of waiting) setState(inbound, 'queued');
    return waiting;
  }
}

const hasSucceeded = ({ probe }: InboundMessage) => probe === 'succeeded';

const batchesOf = (messages: readonly InboundMessage[], size: number) =>
  runsOf(messages, (run, next) => run.length < size && run[0]?.tracked.tracker === next.tracked.tracker);
