import { TransactionContext } from '../transaction/transaction-context.js';
import { abortError } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { JmsError, causesOf, hasCode, ignore } from '../support/errors.js';
import type { ListenerConnection } from './listener-connection.js';
import { runAttempt } from './attempt.js';
import type { CommitFailureTracker } from './commit-failure-tracker.js';
import { report, type InboundMessage, type ListenerEndpoint, type DeadLetterReason } from './listener-endpoint.js';
import { MessageRecoverer } from './message-recoverer.js';
import type { KeyOrderedExecutor } from './key-ordered-executor.js';
import type { SessionConsumer } from './session-consumer.js';
import { runIsolated } from './poison-message.js';

/** The jobs that are to be dead-lettered. */
type Verdicts = Map<InboundMessage, DeadLetterReason>;

const ACKNOWLEDGED = Promise.resolve();

/**
 * Takes a station's messages through conversion, the handler and its retries, the reply, and dead-lettering.
 * Wherever it stops short, a message is unacknowledged, and goes back to the broker with the attachment.
 */
export class ListenerInvoker {
  readonly #listener: ListenerEndpoint;
  readonly #attachment: ListenerConnection;
  readonly #station: SessionConsumer;
  readonly #failedCommits: CommitFailureTracker;
  readonly #scheduler: KeyOrderedExecutor;
  readonly #outlet: MessageRecoverer;
  /** That of the attempt that has succeeded. A transacted station works on one thing at a time. */
  #transaction: TransactionContext | undefined;

  constructor(
    listener: ListenerEndpoint,
    attachment: ListenerConnection,
    station: SessionConsumer,
    failedCommits: CommitFailureTracker,
    scheduler: KeyOrderedExecutor,
  ) {
    this.#listener = listener;
    this.#attachment = attachment;
    this.#station = station;
    this.#failedCommits = failedCommits;
    this.#scheduler = scheduler;
    this.#outlet = new MessageRecoverer(listener, attachment, station.session);
  }

  /** Never rejects. */
  run(jobs: readonly InboundMessage[]): Promise<void> {
    const running = jobs.length === 1 ? this.#runAlone(jobs[0] as InboundMessage) : this.#runBatch(jobs);
    return running.catch((error: unknown) => {
      // Only going on to the next transaction can fail here.
      report(this.#listener, 'acknowledge', error, 1, jobs);
      this.#attachment.abandon(error);
    });
  }

  async #runBatch(jobs: readonly InboundMessage[]): Promise<void> {
    if (!(await this.#runTogether(jobs))) await this.#runEach(jobs);
  }

  /** Resolves to false if the batch has to be taken apart, to find the messages at fault. */
  async #runTogether(jobs: readonly InboundMessage[]): Promise<boolean> {
    if (jobs.some((job) => job.isSuspect || this.#failedCommits.get(job.message))) return false;
    const attempt = 1 + jobs.reduce((most, job) => Math.max(most, job.earlierAttempts), 0);
    const readable = [] as InboundMessage[];
    const payloads = [] as unknown[];
    const verdicts = new Map() as Verdicts;
    for (const job of jobs) {
      try {
        payloads.push(await this.#decode(job));
        readable.push(job);
      } catch (error) {
        verdicts.set(job, { error, attempts: 1 });
      }
    }
    let result: unknown;
    try {
      if (readable.length > 0) result = await this.#attempt(readable, payloads, attempt);
    } catch (error) {
      report(this.#listener, 'handle', error, attempt, readable);
      return false;
    }
    for (const [job, { error }] of verdicts) report(this.#listener, 'convert', error, 1, [job]);
    await this.#reply(readable, result, attempt, verdicts);
    await this.#settle(jobs, verdicts);
    return true;
  }

  async #runEach(jobs: readonly InboundMessage[]): Promise<void> {
    const { stopping, closed } = this.#attachment;
    await this.#rollBack();
    for (const job of jobs) {
      await this.#scheduler.whilePaused(stopping);
      // What would not come back after a stop is seen to now.
      if ((this.#listener.settings.isDurable ? stopping : closed).aborted) return;
      await this.#station.retake();
      if (job.acknowledging === undefined) await this.#runAlone(job);
    }
  }

  #runAlone(job: InboundMessage): Promise<void> {
    const refused = this.#failedCommits.get(job.message);
    if (refused && refused.attempts >= this.#listener.settings.retry.maxAttempts) return this.#condemn(job, refused);
    return job.isSuspect ? this.#putOnTrial(job) : this.#keepTrying(job);
  }

  #putOnTrial(job: InboundMessage): Promise<void> {
    return runIsolated(this.#listener, this.#attachment, job, {
      run: () => this.#keepTrying(job),
      condemn: (verdict) => this.#condemn(job, verdict),
    });
  }

  #condemn(job: InboundMessage, verdict: DeadLetterReason): Promise<void> {
    return this.#settleWithDeadLetters([job], new Map([[job, verdict]]));
  }

  async #keepTrying(job: InboundMessage): Promise<void> {
    const jobs = [job];
    let verdicts: Verdicts | undefined;
    for (let attempt = job.earlierAttempts + 1; ; attempt++) {
      let phase: 'convert' | 'handle' = 'convert';
      try {
        const payload = await this.#decode(job);
        phase = 'handle';
        const result = await this.#attempt(jobs, [payload], attempt);
        if (result !== undefined)
          await this.#reply(jobs, result, attempt, (verdicts = new Map<InboundMessage, DeadLetterReason>()));
        break;
      } catch (error) {
        report(this.#listener, phase, error, attempt, jobs);
        const next = phase === 'handle' ? await this.#afterFailure(job, error, attempt) : 'deadLetter';
        if (next === 'tryAgain') continue;
        if (next === 'done') return;
        verdicts = new Map([[job, { error, attempts: attempt }]]);
        break;
      }
    }
    const settling = this.#settle(jobs, verdicts);
    if (settling !== undefined) await settling;
  }

  async #afterFailure(
    job: InboundMessage,
    error: unknown,
    attempt: number,
  ): Promise<'tryAgain' | 'deadLetter' | 'done'> {
    const { retry, isDurable, groupBy } = this.#listener.settings;
    if (job.acknowledging !== undefined || this.#attachment.closed.aborted) return 'done';
    await this.#rollBack();
    await this.#station.retake();
    if (attempt >= retry.maxAttempts || !this.#isWorthRetrying(job, error, attempt)) return 'deadLetter';
    const delay = backoffDelay(retry, attempt);
    // The next of its group must not overtake it. A suspect's key has not been asked for.
    const isOrdered = job.group !== undefined || (job.isSuspect && groupBy !== undefined);
    if (retry.mode === 'resend' && !isOrdered) {
      // The broker would discard it without a trace.
      if ((job.message.expiration ?? Infinity) <= Date.now() + delay) return 'deadLetter';
      if (await this.#outlet.resend(job, attempt, delay))
        return this.#acknowledge([job]).then(
          () => 'done',
          () => 'done',
        );
    }
    const { stopping } = this.#attachment;
    await this.#attachment.sleep(delay, stopping);
    await this.#scheduler.whilePaused(stopping);
    if (!stopping.aborted && !isAcknowledged(job)) return 'tryAgain';
    // The listener is stopping. A subscription that ends with it would take the message along.
    return isDurable ? 'done' : 'deadLetter';
  }

  #isWorthRetrying(job: InboundMessage, error: unknown, attempt: number): boolean {
    try {
      const isFinal = causesOf(error).some((cause) => hasCode(cause, 'NON_RETRYABLE'));
      return !isFinal && this.#listener.settings.retry.retryOn(error);
    } catch (failure) {
      report(this.#listener, 'retry', failure, attempt, [job]);
      return true;
    }
  }

  /** Afresh for each attempt, in case the last one changed it. */
  #decode(job: InboundMessage): Promise<unknown> {
    const { codec, settings } = this.#listener;
    const decoding = job.decoding ?? codec.decode(settings.destination, job.message);
    job.decoding = undefined;
    return decoding;
  }

  #attempt(jobs: readonly InboundMessage[], payloads: unknown[], number: number): unknown {
    const { source, connection, closed } = this.#attachment;
    const { session } = this.#station;
    const transaction = session.transacted
      ? new TransactionContext(source, Promise.resolve({ connection, session }))
      : undefined;
    this.#transaction = transaction;
    const acknowledge = () => this.#acknowledge(jobs);
    return runAttempt(this.#listener, { jobs, payloads, number, abandoned: closed, transaction, acknowledge });
  }

  #rollBack(): Promise<void> {
    this.#transaction = undefined;
    return this.#station.rollBack();
  }

  /** The handler has done its work and is not run again, so a reply that fails dead-letters its request. */
  async #reply(jobs: readonly InboundMessage[], result: unknown, attempts: number, verdicts: Verdicts): Promise<void> {
    if (result === undefined || this.#attachment.closed.aborted) return;
    const { batch, sendTo } = this.#listener.settings;
    const replies: unknown = batch ? result : [result];
    const send = async (job: InboundMessage, index: number) => {
      if (Array.isArray(replies) && replies.length === jobs.length) return this.#outlet.reply(job, replies[index]);
      if ((job.message.replyTo ?? sendTo) === undefined) return undefined;
      const error = new JmsError(
        'ILLEGAL_STATE',
        'A batch handler returns nothing, or an array with a reply for each payload.',
      );
      report(this.#listener, 'reply', error, 1, [job]);
      return { error };
    };
    const failures = await Promise.all(jobs.map(send));
    jobs.forEach((job, index) => failures[index] && verdicts.set(job, { ...failures[index], attempts }));
  }

  #settle(jobs: readonly InboundMessage[], verdicts: Verdicts | undefined): Promise<void> | undefined {
    if (verdicts?.size) return this.#settleWithDeadLetters(jobs, verdicts);
    const { transacted, acknowledge } = this.#listener.settings;
    const acknowledging = transacted || acknowledge === 'auto' ? this.#acknowledge(jobs) : ACKNOWLEDGED;
    return acknowledging === ACKNOWLEDGED ? undefined : acknowledging.catch(ignore);
  }

  async #settleWithDeadLetters(jobs: readonly InboundMessage[], verdicts: Verdicts): Promise<void> {
    const { settings, events } = this.#listener;
    const announce = ({ message }: InboundMessage, verdict: DeadLetterReason) =>
      events.deadLetter({ message, ...verdict, deadLetterQueue: settings.deadLetter });
    if (settings.transacted) {
      for (const [job, verdict] of verdicts) if (!(await this.#outlet.deadLetter(job, verdict))) return;
      // The dead letters exist only if the commit does.
      if (await this.#acknowledge(jobs).then(() => true, ignore))
        for (const [job, verdict] of verdicts) announce(job, verdict);
      return;
    }
    if (settings.acknowledge === 'auto')
      await this.#acknowledge(jobs.filter((job) => !verdicts.has(job))).catch(ignore);
    for (const [job, verdict] of verdicts) {
      if (isAcknowledged(job)) continue;
      if (!(await this.#outlet.deadLetter(job, verdict))) return;
      await this.#acknowledge([job]).catch(ignore);
      announce(job, verdict);
    }
  }

  /** The failure is reported here, so a handler that does not await this causes no unhandled rejection. */
  #acknowledge(jobs: readonly InboundMessage[]): Promise<void> {
    const open = jobs.some(isAcknowledged) ? jobs.filter((job) => !isAcknowledged(job)) : jobs;
    if (open.length === 0) return jobs[0]?.acknowledging ?? ACKNOWLEDGED;
    const answer = this.#tellBroker(open);
    answer?.catch((error: unknown) => report(this.#listener, 'acknowledge', error, 1, open));
    const acknowledging = answer ?? ACKNOWLEDGED;
    for (const job of open) job.acknowledging = acknowledging;
    // The station has room again. Without a free handler, the end of the running one sees to that.
    if (this.#scheduler.hasRoom) this.#scheduler.schedule();
    return acknowledging;
  }

  #tellBroker(jobs: readonly InboundMessage[]): Promise<void> | undefined {
    const { closed } = this.#attachment;
    // The handler was told that its result no longer counts, and may have stopped halfway.
    if (closed.aborted) return Promise.reject(abortError('Handling the message', closed));
    return this.#station.session.transacted ? this.#commit(jobs) : this.#station.acknowledge(jobs);
  }

  async #commit(jobs: readonly InboundMessage[]): Promise<void> {
    const transaction = this.#transaction;
    const messages = jobs.map(({ message }) => message);
    this.#transaction = undefined;
    try {
      await this.#station.acknowledge(jobs);
    } catch (error) {
      this.#failedCommits.add(messages, error);
      // The broker has them back. Only a new consumer gets them ahead of what this one has prefetched.
      if (this.#listener.settings.isDurable) this.#attachment.interrupt(error);
      throw error;
    }
    for (const message of messages) this.#failedCommits.forget(message);
    transaction?.committed();
  }
}

const isAcknowledged = (job: InboundMessage): boolean => job.acknowledging !== undefined;
