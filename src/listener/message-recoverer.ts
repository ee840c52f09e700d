import { describeDestination } from '../message/destination.js';
import { toErrorReply } from '../message/error-reply.js';
import { sendDeadLetter } from '../message/send-dead-letter.js';
import type { Session } from '../session/api.js';
import { waitFor } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { JmsError, hasCode } from '../support/errors.js';
import { Mutex } from '../support/mutex.js';
import type { Acknowledger } from './acknowledger.js';
import type { ConsumerContext } from './consumer-context.js';
import type { PendingDeadLetter } from './held-messages.js';
import { hasAcknowledgeBegun, isRevoked, type DeadLetterReason, type InboundMessage } from './inbound-message.js';
import type { ReplySender } from './reply-sender.js';

/** How long a dead letter may keep its handler's place. After that the message is held, and later ones go ahead. */
const FOREGROUND_TIMEOUT = 5_000;

/** Dead-letters, rejects or discards one consumer's failed messages. It reports failures, and never rejects. */
export class MessageRecoverer {
  readonly #context: ConsumerContext;
  readonly #acknowledger: Acknowledger;
  readonly #replies: ReplySender;
  /** A transacted listener's session for what it sends outside of its transactions. */
  #plainSession: Session | undefined;
  readonly #opening = new Mutex();
  /** Set while the dead-letter queue does not answer, so that not every failed message waits for it. */
  #isUnresponsive = false;

  constructor(context: ConsumerContext, acknowledger: Acknowledger, replies: ReplySender) {
    this.#context = context;
    this.#acknowledger = acknowledger;
    this.#replies = replies;
  }

  /** Dead-letters a message outside of a transaction. Resolves when the message is acknowledged, or held. */
  async deadLetter(inbound: InboundMessage, reason: DeadLetterReason): Promise<void> {
    const pending = this.#pendingDeadLetter(inbound, reason, noAnswer());
    const attempt = pending.attempt();
    const isDone = this.#isUnresponsive
      ? undefined
      : await waitFor('Dead-lettering', { timeout: FOREGROUND_TIMEOUT }, attempt).catch(
          ignoreError('awaiting a dead letter, which goes on in the background'),
        );
    if (isDone === true) return;
    this.#isUnresponsive = isDone === undefined;
    this.#context.connection.held.add(pending, isDone === undefined);
  }

  /** Settles a message without a dead letter. If that fails, the broker delivers the message again. */
  async rejectOrDiscard(inbound: InboundMessage, reason: DeadLetterReason): Promise<void> {
    const { settings, monitor } = this.#context.endpoint;
    // The transaction may hold the sends of a handler whose reply has failed.
    await this.#acknowledger.rollback();
    if (inbound.handler.replyOnError && inbound.message.replyTo) {
      await this.#sessionWithoutTransaction().then(
        (session) => this.#replies.send(session, inbound, toErrorReply(reason.error)),
        (error: unknown) => monitor.reportError('reply', error, 1, [inbound]),
      );
    }
    if (isRevoked(inbound) || hasAcknowledgeBegun(inbound)) return;
    if (settings.whenExhausted === 'reject') {
      if (await this.#acknowledger.tryReject(inbound)) monitor.reportRejected(inbound, reason);
    } else if (await this.#acknowledger.tryAcknowledge([inbound])) monitor.reportDiscarded(inbound, reason);
  }

  /** Sends the dead letter in the open transaction. Resolves with the failure, if there is one. */
  async sendInTransaction(inbound: InboundMessage, reason: DeadLetterReason): Promise<{ error: unknown } | undefined> {
    const { endpoint, consumer, commitFailures } = this.#context;
    try {
      await this.#send(consumer.session, inbound, reason, FOREGROUND_TIMEOUT);
      return undefined;
    } catch (error) {
      endpoint.monitor.reportError('deadLetter', error, 1, [inbound]);
      // The refusal may have ended the session, and then the broker delivers the message again.
      commitFailures.addRefusedDeadLetter(inbound.message, reason, error);
      return { error };
    }
  }

  /** Keeps a transacted listener's message out of its later commits, until the dead-letter queue has taken it. */
  hold(inbound: InboundMessage, reason: DeadLetterReason, refusal?: { readonly error: unknown }): void {
    const pending = this.#pendingDeadLetter(inbound, reason, refusal ? refusal.error : noAnswer());
    this.#context.connection.held.add(pending, refusal === undefined);
  }

  #pendingDeadLetter(inbound: InboundMessage, reason: DeadLetterReason, firstFailure: unknown): PendingDeadLetter {
    const { endpoint, connection, consumer } = this.#context;
    let attempts = 0;
    let underWay: Promise<boolean> | undefined;
    const attempt = async () => {
      attempts++;
      try {
        await this.#send(await this.#sessionWithoutTransaction(), inbound, reason);
      } catch (error) {
        pending.failure = error;
        this.#isUnresponsive = hasCode(error, 'TIMEOUT');
        if (!connection.closed.aborted) endpoint.monitor.reportError('deadLetter', error, attempts, [inbound]);
        underWay = undefined;
        return false;
      }
      this.#isUnresponsive = false;
      pending.isStored = true;
      await this.#acknowledgeDeadLettered(inbound, reason);
      return true;
    };
    const pending = {
      inbound,
      flow: consumer.flow,
      failure: firstFailure,
      isStored: false,
      attempt() {
        underWay ??= attempt();
        return underWay;
      },
    };
    return pending;
  }

  async #acknowledgeDeadLettered(inbound: InboundMessage, reason: DeadLetterReason): Promise<void> {
    const wasHeld = inbound.tracked.state === 'held';
    await this.#acknowledger.withSession(async () => {
      if (!isRevoked(inbound) && !hasAcknowledgeBegun(inbound)) await this.#acknowledger.tryAcknowledge([inbound]);
    });
    const { endpoint, connection } = this.#context;
    endpoint.monitor.reportDeadLetter(inbound, reason, connection.destinations.deadLetter);
    if (wasHeld) await inbound.afterHeldDeadLetter?.();
  }

  async #send(session: Session, inbound: InboundMessage, reason: DeadLetterReason, timeout?: number): Promise<void> {
    const { name: listener, replyOnError } = inbound.handler;
    const { subscribing } = this.#context.endpoint.settings;
    const { deadLetter } = this.#context.connection.destinations;
    const { error, attempts } = reason;
    const failure = { error, attempts, listener, subscription: subscribing.subscription };
    const signal = this.#context.connection.closed;
    inbound.tracked.tracker.log(`Sending to ${describeDestination(deadLetter)} the dead letter of`, inbound.tracked);
    await sendDeadLetter(session.createProducer(deadLetter), inbound.message, failure, { signal, timeout });
    if (replyOnError && inbound.message.replyTo) await this.#replies.send(session, inbound, toErrorReply(error));
  }

  #sessionWithoutTransaction(): Promise<Session> {
    const { connection, consumer } = this.#context;
    if (!consumer.session.transacted) return Promise.resolve(consumer.session);
    return this.#opening.run(async () => {
      if (this.#plainSession?.isOpen) return this.#plainSession;
      await this.#plainSession?.close();
      this.#plainSession = await connection.connection.createSession({ signal: connection.closed });
      return this.#plainSession;
    });
  }
}

const noAnswer = () => new JmsError('TIMEOUT', 'The broker has not yet confirmed the dead letter.');
