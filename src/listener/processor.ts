import { AmbientTransaction } from '../connection/ambient/ambient-transaction.js';
import { abortError } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { JmsError, causesOf, hasCode, ignore } from '../support/errors.js';
import type { Attachment } from './attachment.js';
import { runAttempt } from './attempt.js';
import type { FailedCommits } from './failed-commits.js';
import { report, type Job, type Listener, type Verdict } from './listener.js';
import { Outlet } from './outlet.js';
import type { Scheduler } from './scheduler.js';
import type { Station } from './station.js';
import { holdTrial } from './trial.js';

/** The jobs that are to be dead-lettered. */
type Verdicts = Map<Job, Verdict>;

const ACKNOWLEDGED = Promise.resolve();

/**
 * Takes a station's messages through conversion, the handler and its retries, the reply, and dead-lettering.
 * Wherever it stops short, a message is unacknowledged, and goes back to the broker with the attachment.
 */
export class Processor {
  readonly #listener: Listener;
  readonly #attachment: Attachment;
  readonly #station: Station;
  readonly #failedCommits: FailedCommits;
  readonly #scheduler: Scheduler;
  readonly #outlet: Outlet;
  /** That of the attempt that has succeeded. A transacted station works on one thing at a time. */
  #transaction: AmbientTransaction | undefined;

  constructor(
    listener: Listener,
    attachment: Attachment,
    station: Station,
    failedCommits: FailedCommits,
    scheduler: Scheduler,
  ) {
    this.#listener = listener;
    this.#attachment = attachment;
    this.#station = station;
    this.#failedCommits = failedCommits;
    this.#scheduler = scheduler;
    this.#outlet = new Outlet(listener, attachment, station.session);
  }

  /** Never rejects. */
  run(jobs: readonly Job[]): Promise<void> {
    const running = jobs.length === 1 ? this.#runAlone(jobs[0] as Job) : this.#runBatch(jobs);
    return running.catch((error: unknown) => {
      // Only going on to the next transaction can fail here.
      report(this.#listener, 'acknowledge', error, 1, jobs);
      this.#attachment.abandon(error);
    });
  }

  async #runBatch(jobs: readonly Job[]): Promise<void> {
    if (!(await this.#runTogether(jobs))) await this.#runEach(jobs);
  }

  /** Resolves to false if the batch has to be taken apart, to find the messages at fault. */
  async #runTogether(jobs: readonly Job[]): Promise<boolean> {
    if (jobs.some((job) => job.isSuspect || this.#failedCommits.get(job.message))) return false;
    const attempt = 1 + jobs.reduce((most, job) => Math.max(most, job.earlierAttempts), 0);
    const readable = [] as Job[];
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

  async #runEach(jobs: readonly Job[]): Promise<void> {
    const { interrupted, abandoned } = this.#attachment;
    await this.#rollBack();
    for (const job of jobs) {
      await this.#scheduler.whilePaused(interrupted);
      // What would not come back after a stop is seen to now.
      if ((this.#listener.settings.keepsMessages ? interrupted : abandoned).aborted) return;
      await this.#station.retake();
      if (job.acknowledging === undefined) await this.#runAlone(job);
    }
  }

  #runAlone(job: Job): Promise<void> {
    const refused = this.#failedCommits.get(job.message);
    if (refused && refused.attempts >= this.#listener.settings.retry.maxAttempts) return this.#condemn(job, refused);
    return job.isSuspect ? this.#putOnTrial(job) : this.#keepTrying(job);
  }

  #putOnTrial(job: Job): Promise<void> {
    return holdTrial(this.#listener, this.#attachment, job, {
      run: () => this.#keepTrying(job),
      condemn: (verdict) => this.#condemn(job, verdict),
    });
  }

  #condemn(job: Job, verdict: Verdict): Promise<void> {
    return this.#settleWithDeadLetters([job], new Map([[job, verdict]]));
  }

  async #keepTrying(job: Job): Promise<void> {
    const jobs = [job];
    let verdicts: Verdicts | undefined;
    for (let attempt = job.earlierAttempts + 1; ; attempt++) {
      let phase: 'convert' | 'handle' = 'convert';
      try {
        const payload = await this.#decode(job);
        phase = 'handle';
        const result = await this.#attempt(jobs, [payload], attempt);
        if (result !== undefined) await this.#reply(jobs, result, attempt, (verdicts = new Map<Job, Verdict>()));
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

  async #afterFailure(job: Job, error: unknown, attempt: number): Promise<'tryAgain' | 'deadLetter' | 'done'> {
    const { retry, keepsMessages, groupBy } = this.#listener.settings;
    if (job.acknowledging !== undefined || this.#attachment.abandoned.aborted) return 'done';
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
    const { interrupted } = this.#attachment;
    await this.#attachment.sleep(delay, interrupted);
    await this.#scheduler.whilePaused(interrupted);
    if (!interrupted.aborted && !isAcknowledged(job)) return 'tryAgain';
    // The listener is stopping. A subscription that ends with it would take the message along.
    return keepsMessages ? 'done' : 'deadLetter';
  }

  #isWorthRetrying(job: Job, error: unknown, attempt: number): boolean {
    try {
      const isFinal = causesOf(error).some((cause) => hasCode(cause, 'NON_RETRYABLE'));
      return !isFinal && this.#listener.settings.retry.retryOn(error);
    } catch (failure) {
      report(this.#listener, 'retry', failure, attempt, [job]);
      return true;
    }
  }

  /** Afresh for each attempt, in case the last one changed it. */
  #decode(job: Job): Promise<unknown> {
    const { codec, settings } = this.#listener;
    const decoding = job.decoding ?? codec.decode(settings.destination, job.message);
    job.decoding = undefined;
    return decoding;
  }

  #attempt(jobs: readonly Job[], payloads: unknown[], number: number): unknown {
    const { source, connection, abandoned } = this.#attachment;
    const { session } = this.#station;
    const transaction = session.transacted
      ? new AmbientTransaction(source, Promise.resolve({ connection, session }))
      : undefined;
    this.#transaction = transaction;
    const acknowledge = () => this.#acknowledge(jobs);
    return runAttempt(this.#listener, { jobs, payloads, number, abandoned, transaction, acknowledge });
  }

  #rollBack(): Promise<void> {
    this.#transaction = undefined;
    return this.#station.rollBack();
  }

  /** The handler has done its work and is not run again, so a reply that fails dead-letters its request. */
  async #reply(jobs: readonly Job[], result: unknown, attempts: number, verdicts: Verdicts): Promise<void> {
    if (result === undefined || this.#attachment.abandoned.aborted) return;
    const { batch, sendTo } = this.#listener.settings;
    const replies: unknown = batch ? result : [result];
    const send = async (job: Job, index: number) => {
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

  #settle(jobs: readonly Job[], verdicts: Verdicts | undefined): Promise<void> | undefined {
    if (verdicts?.size) return this.#settleWithDeadLetters(jobs, verdicts);
    const { transacted, acknowledge } = this.#listener.settings;
    const acknowledging = transacted || acknowledge === 'auto' ? this.#acknowledge(jobs) : ACKNOWLEDGED;
    return acknowledging === ACKNOWLEDGED ? undefined : acknowledging.catch(ignore);
  }

  async #settleWithDeadLetters(jobs: readonly Job[], verdicts: Verdicts): Promise<void> {
    const { settings, events } = this.#listener;
    const announce = ({ message }: Job, verdict: Verdict) =>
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
  #acknowledge(jobs: readonly Job[]): Promise<void> {
    const open = jobs.some(isAcknowledged) ? jobs.filter((job) => !isAcknowledged(job)) : jobs;
    if (open.length === 0) return jobs[0]?.acknowledging ?? ACKNOWLEDGED;
    const answer = this.#tellBroker(open);
    answer?.catch((error: unknown) => report(this.#listener, 'acknowledge', error, 1, open));
    const acknowledging = answer ?? ACKNOWLEDGED;
    for (const job of open) job.acknowledging = acknowledging;
    // The station has room again. Without a free handler, the end of the running one sees to that.
    if (this.#scheduler.hasRoom) this.#scheduler.review();
    return acknowledging;
  }

  #tellBroker(jobs: readonly Job[]): Promise<void> | undefined {
    const { abandoned } = this.#attachment;
    // The handler was told that its result no longer counts, and may have stopped halfway.
    if (abandoned.aborted) return Promise.reject(abortError('Handling the message', abandoned));
    return this.#station.session.transacted ? this.#commit(jobs) : this.#station.acknowledge(jobs);
  }

  async #commit(jobs: readonly Job[]): Promise<void> {
    const transaction = this.#transaction;
    const messages = jobs.map(({ message }) => message);
    this.#transaction = undefined;
    try {
      await this.#station.acknowledge(jobs);
    } catch (error) {
      this.#failedCommits.add(messages, error);
      // The broker has them back. Only a new consumer gets them ahead of what this one has prefetched.
      if (this.#listener.settings.keepsMessages) this.#attachment.interrupt(error);
      throw error;
    }
    for (const message of messages) this.#failedCommits.forget(message);
    transaction?.committed();
  }
}

const isAcknowledged = (job: Job): boolean => job.acknowledging !== undefined;
