import type { TrackedDelivery } from '../consumer/delivery-tracker.js';
import { rolledBack, type JmsError } from '../support/errors.js';
import { runsOf } from '../support/lists.js';
import { Acknowledger } from './acknowledger.js';
import { AttemptGate } from './attempt-gate.js';
import { runAttempt } from './attempt.js';
import type { ConsumerContext } from './consumer-context.js';
import { HandlerSignals } from './handler-signals.js';
import {
  hasAcknowledgeBegun,
  isRevoked,
  setState,
  type DeadLetterReason,
  type InboundMessage,
} from './inbound-message.js';
import type { ListenerConsumer } from './listener-consumer.js';
import { MessageSettler, type DeadLetters } from './message-settler.js';
import { runIsolated } from './poison-message.js';
import { ReplySender } from './reply-sender.js';
import { RetryHandler } from './retry-handler.js';

const isLive = (inbound: InboundMessage) => !isRevoked(inbound);

/**
 * Takes one consumer's messages through conversion, the handler with its retries, and the reply, and then has them
 * settled. Wherever it stops early, the message is unacknowledged, and is requeued when the connection closes.
 */
export class ListenerInvoker {
  readonly #context: ConsumerContext;
  readonly #acknowledger: Acknowledger;
  readonly #gate: AttemptGate;
  readonly #replies: ReplySender;
  readonly #retries: RetryHandler;
  readonly #settler: MessageSettler;
  readonly #signals: HandlerSignals;

  constructor(context: ConsumerContext) {
    this.#context = context;
    this.#acknowledger = new Acknowledger(context);
    this.#gate = new AttemptGate(context);
    this.#replies = new ReplySender(context);
    this.#retries = new RetryHandler(context, this.#acknowledger);
    this.#settler = new MessageSettler(context, this.#acknowledger, this.#replies);
    this.#signals = new HandlerSignals(context.connection.closed, context.executor.concurrency);
    context.consumer.tracker.onRevoked = (revoked, error) => this.#onRevoked(revoked, error);
  }

  get consumer(): ListenerConsumer {
    return this.#context.consumer;
  }

  /** Every step reports its own failures, so the promise rejects only if a rollback fails. */
  run(messages: readonly InboundMessage[]): Promise<void> {
    if (!this.#context.endpoint.settings.transacted) return this.#runAll(messages);
    return this.#acknowledger.withSession(() => this.#runAll(messages));
  }

  /** After a failed rollback the session cannot be used, so the listener has to subscribe again. */
  onFailure(messages: readonly InboundMessage[], error: unknown): void {
    const { endpoint, connection } = this.#context;
    endpoint.monitor.reportError('acknowledge', error, 1, messages);
    connection.markClosed(error);
  }

  #runAll(messages: readonly InboundMessage[]): Promise<void> {
    return messages.length === 1 ? this.#runSingle(messages[0] as InboundMessage) : this.#runByHandler(messages);
  }

  /** A batch is split wherever the type changes, which keeps the order across the handlers. */
  async #runByHandler(batch: readonly InboundMessage[]): Promise<void> {
    const [first = [], ...others] = runsOf(batch, (run, next) => run[0]?.handler === next.handler);
    await this.#runPart(first);
    for (const part of others) {
      if (!(await this.#mayGoOn())) return;
      await this.#runPart(part);
    }
  }

  #runPart(part: readonly InboundMessage[]): Promise<void> {
    return part.length === 1 ? this.#runSingle(part[0] as InboundMessage) : this.#runBatch(part);
  }

  /** Waits out a pause. A message that would not be delivered again after a stop is still handled then. */
  async #mayGoOn(): Promise<boolean> {
    const { connection, executor } = this.#context;
    await executor.whilePaused(connection.stopping);
    return !(connection.destinations.isDurable ? connection.stopping : connection.closed).aborted;
  }

  #onRevoked(revoked: readonly TrackedDelivery[], error: JmsError | undefined): void {
    const { endpoint, executor } = this.#context;
    this.#retries.cancelWaits(revoked);
    if (error !== undefined) {
      this.#signals.abort(revoked, error);
      const reported = endpoint.settings.transacted ? rolledBack(error) : error;
      for (const tracked of revoked) endpoint.monitor.reportError('handle', reported, 1, [tracked]);
    }
    executor.scheduleSoon();
  }

  async #runBatch(queued: readonly InboundMessage[]): Promise<void> {
    const batch = queued.filter(isLive);
    if (await this.#runTogether(batch)) return;
    await this.#acknowledger.rollback();
    const remaining = batch.filter(({ tracked }) => tracked.state === 'processing' || tracked.state === 'queued');
    for (const inbound of remaining) setState(inbound, 'retrying');
    for (const inbound of remaining) {
      if (!(await this.#mayGoOn())) return;
      if (!hasAcknowledgeBegun(inbound)) await this.#runSingle(inbound);
    }
  }

  /** Resolves to false if each message has to be tried alone, to find those at fault. */
  async #runTogether(batch: readonly InboundMessage[]): Promise<boolean> {
    const { endpoint, commitFailures } = this.#context;
    if (batch.some(({ isSuspect, isExhausted, message }) => isSuspect || isExhausted || commitFailures.get(message)))
      return false;
    const attempt = 1 + batch.reduce((most, { earlierAttempts }) => Math.max(most, earlierAttempts), 0);
    const readable: InboundMessage[] = [];
    const payloads: unknown[] = [];
    const unreadable: DeadLetters = new Map();
    for (const inbound of batch) setState(inbound, 'processing');
    for (const inbound of batch) {
      try {
        payloads.push(await this.#decode(inbound));
        readable.push(inbound);
      } catch (error) {
        unreadable.set(inbound, { error, attempts: 1 });
      }
    }
    if (batch.some(isRevoked)) return false;
    if (readable.length > 0 && !(await this.#gate.admit(readable, attempt))) return false;
    let result: unknown;
    try {
      if (readable.length > 0) {
        result = await this.#attempt(readable, payloads, attempt);
        endpoint.circuitBreaker?.recordSuccess(readable);
      }
    } catch (error) {
      endpoint.monitor.reportFailedAttempt('handle', error, attempt, readable);
      return false;
    } finally {
      this.#signals.release(readable);
    }
    // The handler's signal was aborted, so it may have returned without finishing the messages that are not revoked.
    if (batch.some(isRevoked)) return false;
    for (const [inbound, { error }] of unreadable) endpoint.monitor.reportFailedAttempt('convert', error, 1, [inbound]);
    const unanswered = await this.#replies.sendResult(readable, result, attempt);
    return this.#settler.settleBatch(batch, unreadable, unanswered);
  }

  #runSingle(inbound: InboundMessage): Promise<void> {
    const { endpoint, connection, commitFailures } = this.#context;
    if (inbound.isExhausted && inbound.lastFailure) return this.#settler.settleExhausted(inbound, inbound.lastFailure);
    const refused = commitFailures.get(inbound.message);
    if (refused && (refused.deadLetterRefusal || refused.attempts >= inbound.handler.retry.maxAttempts))
      return this.#settler.settleExhausted(inbound, refused);
    if (!inbound.isSuspect || isRevoked(inbound)) return this.#runWithRetries(inbound);
    return runIsolated(endpoint, connection, inbound, {
      handle: () => this.#runWithRetries(inbound),
      giveUp: (reason) => this.#settler.settleExhausted(inbound, reason),
    });
  }

  async #runWithRetries(inbound: InboundMessage): Promise<void> {
    const { endpoint } = this.#context;
    const messages = [inbound];
    let reason: DeadLetterReason | undefined;
    for (let attempt = inbound.earlierAttempts + 1; !isRevoked(inbound); attempt++) {
      let phase: 'convert' | 'handle' = 'convert';
      setState(inbound, 'processing');
      try {
        const decoded = this.#decode(inbound);
        const payload: unknown = decoded instanceof Promise ? await decoded : decoded;
        if (isRevoked(inbound)) return;
        const admission = this.#gate.admit(messages, attempt);
        if (admission !== true && !(await admission)) {
          reason = this.#reasonIfLost(inbound);
          if (reason === undefined) return;
          break;
        }
        phase = 'handle';
        const result = await this.#attempt(messages, [payload], attempt);
        endpoint.circuitBreaker?.recordSuccess(messages);
        if (result !== undefined) reason = (await this.#replies.sendResult(messages, result, attempt)).get(inbound);
        break;
      } catch (error) {
        endpoint.monitor.reportFailedAttempt(phase, error, attempt, messages);
        const decision = phase === 'handle' ? await this.#retries.afterFailure(inbound, error, attempt) : 'exhausted';
        if (decision === 'retry') continue;
        if (decision === 'done') return;
        reason = { error, attempts: attempt };
        break;
      }
    }
    if (isRevoked(inbound)) return this.#acknowledger.rollback();
    const settling = reason ? this.#settler.settleExhausted(inbound, reason) : this.#settler.settleHandled(messages);
    if (settling !== undefined) await settling;
  }

  /** A stop has ended the wait for the rate limit, and a subscription that is not durable would lose the failed message. */
  #reasonIfLost({ tracked, lastFailure, isExhausted }: InboundMessage): DeadLetterReason | undefined {
    const isLeftHere = tracked.state === 'queued' && !isExhausted;
    return isLeftHere && !this.#context.connection.destinations.isDurable ? lastFailure : undefined;
  }

  /** Each attempt gets a new payload, because the previous attempt may have changed its own. */
  #decode(inbound: InboundMessage): unknown {
    const { decoding } = inbound;
    inbound.decoding = undefined;
    return decoding ?? inbound.handler.decode(inbound.message);
  }

  #attempt(messages: readonly InboundMessage[], payloads: unknown[], number: number): unknown {
    return runAttempt(this.#context.endpoint, {
      handler: (messages[0] as InboundMessage).handler,
      messages,
      payloads,
      number,
      signal: this.#signals.signalFor(messages),
      transaction: this.#acknowledger.begin(),
      acknowledge: () => this.#acknowledger.acknowledge(messages),
    });
  }
}
