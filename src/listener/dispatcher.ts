import type { ReceivedMessage } from '../message/message.js';
import { onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { invalidArgument } from '../support/errors.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { describeValue } from '../support/text.js';
import type { Attachment } from './attachment.js';
import { FailedCommits } from './failed-commits.js';
import type { Job, Listener } from './listener.js';
import { Processor } from './processor.js';
import { fromResent } from './resent.js';
import { Scheduler } from './scheduler.js';
import { prefetchFor } from './settings.js';
import type { Station } from './station.js';

/** Takes messages from the consumers whenever a handler may start. It outlasts attachments, and so do its limits. */
export class Dispatcher {
  readonly #listener: Listener;
  readonly #scheduler: Scheduler;
  readonly #failedCommits = new FailedCommits();
  /** Ends the waits for a message, so that each station looks at the state again. */
  #waiting = new AbortController();

  constructor(listener: Listener) {
    this.#listener = listener;
    this.#scheduler = new Scheduler(listener.settings.concurrency);
  }

  get concurrency(): number {
    return this.#scheduler.concurrency;
  }

  get isPaused(): boolean {
    return this.#scheduler.isPaused;
  }

  setConcurrency(concurrency: number): void {
    this.#endWaits();
    this.#scheduler.setConcurrency(concurrency);
  }

  setPaused(isPaused: boolean): void {
    this.#endWaits();
    this.#scheduler.setPaused(isPaused);
  }

  idle(): Promise<void> {
    return this.#scheduler.idle();
  }

  /** Resolves when the attachment is interrupted. A failure abandons it. */
  async run(attachment: Attachment): Promise<void> {
    const { interrupted, stations, retryStation } = attachment;
    const { settings } = this.#listener;
    const fail = (error: unknown) => (interrupted.aborted ? undefined : attachment.abandon(error));
    const serve = (station: Station) => void this.#serve(attachment, station).catch(fail);
    onAbort(interrupted, () => {
      this.#endWaits();
      this.#scheduler.review();
    });
    stations.forEach(serve);
    if (retryStation) serve(retryStation);
    while (!interrupted.aborted) {
      const { concurrency } = this;
      if (!settings.transacted) for (const station of stations) station.widen(prefetchFor(settings, concurrency));
      if (settings.transacted && stations.size < concurrency) {
        await waitFor(
          'Subscribing',
          { timeout: Infinity, signal: interrupted },
          attachment.addStation(concurrency),
        ).then(serve, fail);
      } else await aborted(this.#waiting.signal);
    }
  }

  async #serve(attachment: Attachment, station: Station): Promise<void> {
    const { transacted, batch, groupBy } = this.#listener.settings;
    const isPlain = batch === undefined && groupBy === undefined;
    const { interrupted } = attachment;
    const scheduler = this.#scheduler;
    const processor = new Processor(this.#listener, attachment, station, this.#failedCommits, scheduler);
    while (!interrupted.aborted) {
      if (station.isEmpty && attachment.isSurplus(station, this.concurrency)) return this.#dismiss(attachment, station);
      if (station.fetchesAhead && station !== attachment.retryStation && attachment.takesTurns(this.concurrency))
        station.stopFetchingAhead();
      const hasRoom = scheduler.hasRoom && (transacted ? station.isEmpty : station.hasRoom);
      const pause = hasRoom && attachment.hasTurn(station) ? yieldIfBusy() : scheduler.changed();
      if (pause !== undefined) {
        await pause;
        continue;
      }
      station.activity = 'fetching';
      const ready = isPlain ? station.poll() : undefined;
      const jobs = ready ? [this.#jobFor(ready)] : await this.#gather(attachment, station);
      station.activity = undefined;
      if (jobs.length === 0) scheduler.review();
      else {
        scheduler.add({
          groups: groupsOf(jobs),
          isExclusive: jobs.some(({ isSuspect }) => isSuspect),
          cancelled: interrupted,
          run: () => attachment.track(processor.run(jobs)),
        });
      }
    }
  }

  async #dismiss({ stations }: Attachment, station: Station): Promise<void> {
    station.activity = 'closing';
    await station.session.close();
    stations.delete(station);
    this.#endWaits();
    this.#scheduler.review();
  }

  /** Waits for one message, and then for the rest of its batch. */
  async #gather(attachment: Attachment, station: Station): Promise<Job[]> {
    const { batch } = this.#listener.settings;
    const { signal } = this.#waiting;
    const first = station.poll() ?? (await station.receive(signal));
    if (first === undefined) return [];
    const messages = [first];
    if (batch !== undefined) {
      const enough = new AbortController();
      void attachment.track(attachment.sleep(batch.maxWait, enough.signal)).then(() => enough.abort());
      const stopListening = onAbort(signal, () => enough.abort());
      try {
        while (messages.length < batch.size && station.hasRoom) {
          const message = station.poll() ?? (await station.receive(enough.signal));
          if (message === undefined) break;
          messages.push(message);
        }
      } finally {
        enough.abort(GATHERED);
        stopListening();
      }
    }
    const jobs = messages.map((message) => this.#jobFor(message));
    if (this.#listener.settings.groupBy) await attachment.track(Promise.all(jobs.map((job) => this.#findGroup(job))));
    return jobs;
  }

  #jobFor(delivered: ReceivedMessage): Job {
    const { destination, retry, groupBy } = this.#listener.settings;
    const { message, earlierAttempts } = fromResent(delivered, destination);
    const isSuspect = delivered.deliveryCount > retry.suspectAfter;
    return {
      delivered,
      message,
      earlierAttempts,
      isSuspect,
      group: groupBy ? undefined : delivered.groupId,
      decoding: undefined,
      acknowledging: undefined,
    };
  }

  /** A failure is one of conversion, which the first attempt meets. Converting may be what kills, so a suspect waits. */
  async #findGroup(job: Job): Promise<void> {
    const { codec, settings } = this.#listener;
    if (job.isSuspect) return;
    job.decoding = codec.decode(settings.destination, job.message).then((payload) => {
      const key: unknown = settings.groupBy?.(payload, job.message) ?? undefined;
      if (typeof key === 'string' || typeof key === 'number' || typeof key === 'bigint') job.group = String(key);
      else if (key !== undefined)
        throw invalidArgument(`groupBy must return a string or a number, not ${describeValue(key)}.`);
      return payload;
    });
    await Promise.allSettled([job.decoding]);
  }

  #endWaits(): void {
    const waiting = this.#waiting;
    this.#waiting = new AbortController();
    waiting.abort();
  }
}

/** Without a reason of ours, each abort would build an error. */
const GATHERED = Symbol('gathered');

const NO_GROUPS: readonly string[] = [];

function groupsOf(jobs: readonly Job[]): readonly string[] {
  if (jobs.length === 1 && jobs[0]?.group === undefined) return NO_GROUPS;
  const groups = jobs.map(({ group }) => group).filter((group) => group !== undefined);
  return groups.length > 1 ? [...new Set(groups)] : groups;
}

const aborted = (signal: AbortSignal) => new Promise<void>((resolve) => onAbort(signal, resolve));
