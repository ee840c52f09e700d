import type { ReceivedMessage } from '../message/message.js';
import { onAbort } from '../support/abort.js';
import { waitFor } from '../support/deadline.js';
import { invalidArgument } from '../support/errors.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { describeValue } from '../support/text.js';
import type { ListenerConnection } from './listener-connection.js';
import { CommitFailureTracker } from './commit-failure-tracker.js';
import type { InboundMessage, ListenerEndpoint } from './listener-endpoint.js';
import { ListenerInvoker } from './listener-invoker.js';
import { readRetryHeaders } from './retry-headers.js';
import { KeyOrderedExecutor } from './key-ordered-executor.js';
import { prefetchFor } from './settings.js';
import type { SessionConsumer } from './session-consumer.js';

/** Takes messages from the consumers whenever a handler may start. It outlasts attachments, and so do its limits. */
export class Dispatcher {
  readonly #listener: ListenerEndpoint;
  readonly #scheduler: KeyOrderedExecutor;
  readonly #failedCommits = new CommitFailureTracker();
  /** Ends the waits for a message, so that each station looks at the state again. */
  #waiting = new AbortController();

  constructor(listener: ListenerEndpoint) {
    this.#listener = listener;
    this.#scheduler = new KeyOrderedExecutor(listener.settings.concurrency);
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
  async run(attachment: ListenerConnection): Promise<void> {
    const { stopping, stations, retryStation } = attachment;
    const { settings } = this.#listener;
    const fail = (error: unknown) => (stopping.aborted ? undefined : attachment.abandon(error));
    const serve = (station: SessionConsumer) => void this.#serve(attachment, station).catch(fail);
    onAbort(stopping, () => {
      this.#endWaits();
      this.#scheduler.schedule();
    });
    stations.forEach(serve);
    if (retryStation) serve(retryStation);
    while (!stopping.aborted) {
      const { concurrency } = this;
      if (!settings.transacted) for (const station of stations) station.widen(prefetchFor(settings, concurrency));
      if (settings.transacted && stations.size < concurrency) {
        await waitFor('Subscribing', { timeout: Infinity, signal: stopping }, attachment.addStation(concurrency)).then(
          serve,
          fail,
        );
      } else await aborted(this.#waiting.signal);
    }
  }

  async #serve(attachment: ListenerConnection, station: SessionConsumer): Promise<void> {
    const { transacted, batch, groupBy } = this.#listener.settings;
    const isPlain = batch === undefined && groupBy === undefined;
    const { stopping } = attachment;
    const scheduler = this.#scheduler;
    const processor = new ListenerInvoker(this.#listener, attachment, station, this.#failedCommits, scheduler);
    while (!stopping.aborted) {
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
      if (jobs.length === 0) scheduler.schedule();
      else {
        scheduler.add({
          groups: groupsOf(jobs),
          isExclusive: jobs.some(({ isSuspect }) => isSuspect),
          cancelled: stopping,
          run: () => attachment.track(processor.run(jobs)),
        });
      }
    }
  }

  async #dismiss({ stations }: ListenerConnection, station: SessionConsumer): Promise<void> {
    station.activity = 'closing';
    await station.session.close();
    stations.delete(station);
    this.#endWaits();
    this.#scheduler.schedule();
  }

  /** Waits for one message, and then for the rest of its batch. */
  async #gather(attachment: ListenerConnection, station: SessionConsumer): Promise<InboundMessage[]> {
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

  #jobFor(delivered: ReceivedMessage): InboundMessage {
    const { destination, retry, groupBy } = this.#listener.settings;
    const { message, earlierAttempts } = readRetryHeaders(delivered, destination);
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
  async #findGroup(job: InboundMessage): Promise<void> {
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

function groupsOf(jobs: readonly InboundMessage[]): readonly string[] {
  if (jobs.length === 1 && jobs[0]?.group === undefined) return NO_GROUPS;
  const groups = jobs.map(({ group }) => group).filter((group) => group !== undefined);
  return groups.length > 1 ? [...new Set(groups)] : groups;
}

const aborted = (signal: AbortSignal) => new Promise<void>((resolve) => onAbort(signal, resolve));
