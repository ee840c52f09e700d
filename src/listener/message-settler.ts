import { ACKNOWLEDGED, type Acknowledger } from './acknowledger.js';
import type { CommitFailure } from './commit-failure-tracker.js';
import type { ConsumerContext } from './consumer-context.js';
import {
  hasAcknowledgeBegun,
  isRevoked,
  setState,
  type DeadLetterReason,
  type InboundMessage,
} from './inbound-message.js';
import { MessageRecoverer } from './message-recoverer.js';
import type { ReplySender } from './reply-sender.js';

/** The messages that have to be dead-lettered, each with its reason. */
export type DeadLetters = Map<InboundMessage, DeadLetterReason>;

/** Acts on the outcome of handling: each message is acknowledged, dead-lettered, held, rejected or discarded. */
export class MessageSettler {
  readonly #context: ConsumerContext;
  readonly #acknowledger: Acknowledger;
  readonly #recoverer: MessageRecoverer;

  constructor(context: ConsumerContext, acknowledger: Acknowledger, replies: ReplySender) {
    this.#context = context;
    this.#acknowledger = acknowledger;
    this.#recoverer = new MessageRecoverer(context, acknowledger, replies);
  }

  /** Settles messages whose handler has resolved. Returns a promise only if the broker has to answer. */
  settleHandled(messages: readonly InboundMessage[]): Promise<void> | undefined {
    const { settings, monitor } = this.#context.endpoint;
    if (settings.acknowledge === 'client') {
      for (const inbound of messages) setState(inbound, 'awaitingAcknowledge');
      monitor.handled += messages.length;
      monitor.recordProgress();
      return undefined;
    }
    if (this.#acknowledger.acknowledge(messages) === ACKNOWLEDGED) {
      monitor.handled += messages.length;
      return undefined;
    }
    return this.#acknowledger.tryAcknowledge(messages).then((isAccepted) => {
      if (isAccepted) monitor.handled += messages.length;
    });
  }

  /** `reason` has a `deadLetterRefusal` only for a message whose dead letter failed an earlier transaction. */
  async settleExhausted(inbound: InboundMessage, reason: CommitFailure): Promise<void> {
    if (isRevoked(inbound) || hasAcknowledgeBegun(inbound)) return;
    setState(inbound, 'processing');
    const { transacted, whenExhausted } = this.#context.endpoint.settings;
    if (whenExhausted !== 'deadLetter') return this.#recoverer.rejectOrDiscard(inbound, reason);
    if (!transacted) return this.#recoverer.deadLetter(inbound, reason);
    const refusal = reason.deadLetterRefusal;
    if (refusal === undefined && this.#mayDeadLetterInTransaction) {
      const failure = await this.#recoverer.sendInTransaction(inbound, reason);
      if (failure === undefined) return this.#commit([], new Map([[inbound, reason]]));
      await this.#acknowledger.rollback();
      this.#recoverer.hold(inbound, reason, failure);
      return;
    }
    // The transaction may hold the sends of a handler whose reply has failed. They must not be committed without the message.
    await this.#acknowledger.rollback();
    this.#recoverer.hold(inbound, reason, refusal);
  }

  /** Resolves to false if the transaction has to be rolled back, and each message tried alone. */
  async settleBatch(
    batch: readonly InboundMessage[],
    unreadable: DeadLetters,
    unanswered: DeadLetters,
  ): Promise<boolean> {
    const deadLetters: DeadLetters = new Map([...unreadable, ...unanswered]);
    const handled = deadLetters.size === 0 ? batch : batch.filter((inbound) => !deadLetters.has(inbound));
    const { transacted, whenExhausted } = this.#context.endpoint.settings;
    if (deadLetters.size === 0 || !transacted || whenExhausted !== 'deadLetter') {
      // The handler's sends for an unanswered message cannot be told from those for the rest of the batch.
      if (transacted && unanswered.size > 0) return false;
      await this.settleHandled(handled);
      for (const [inbound, reason] of deadLetters) await this.settleExhausted(inbound, reason);
      return true;
    }
    const sent: DeadLetters = new Map();
    const refused = new Map<InboundMessage, { error: unknown } | undefined>();
    for (const [inbound, reason] of deadLetters) {
      const maySend = refused.size === 0 && this.#mayDeadLetterInTransaction;
      const failure = maySend ? await this.#recoverer.sendInTransaction(inbound, reason) : undefined;
      if (maySend && failure === undefined) sent.set(inbound, reason);
      // The handler's sends for this message cannot be told from those for the rest of the batch.
      else if (unanswered.has(inbound)) return false;
      else refused.set(inbound, failure);
    }
    for (const [inbound, reason] of deadLetters) {
      if (refused.has(inbound)) this.#recoverer.hold(inbound, reason, refused.get(inbound));
    }
    await this.#commit(handled, sent);
    return true;
  }

  /** Some brokers refuse a send only at the commit, which costs a new subscription. While a message is held, the next dead letter would probably be refused too, so it is not sent in a transaction. */
  get #mayDeadLetterInTransaction(): boolean {
    return this.#context.connection.held.isEmpty;
  }

  /** Commits the handled messages together with the dead letters that the transaction holds. */
  async #commit(handled: readonly InboundMessage[], deadLetters: DeadLetters): Promise<void> {
    const { endpoint, connection, commitFailures } = this.#context;
    const { deadLetter, isDurable } = connection.destinations;
    const messages = [...handled, ...deadLetters.keys()];
    if (messages.length === 0) return this.#acknowledger.rollback();
    try {
      await this.#acknowledger.acknowledge(messages);
    } catch (error) {
      const isDeliveredAgain = isDurable || !connection.stopping.aborted;
      for (const [{ message }, reason] of deadLetters) {
        if (isDeliveredAgain) commitFailures.addRefusedDeadLetter(message, reason, error);
        else endpoint.monitor.reportLost(message, deadLetter, error);
      }
      return;
    }
    endpoint.monitor.handled += handled.length;
    for (const [inbound, reason] of deadLetters) endpoint.monitor.reportDeadLetter(inbound, reason, deadLetter);
  }
}
