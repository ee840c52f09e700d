import { outsideTransactions } from '../transaction/scope.js';
import type { ConnectionSource } from '../connection/api.js';
import { reconnectSettings, type ReconnectSettings } from '../connection/reconnect.js';
import type { Destination } from '../message/destination.js';
import { onAbort, sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { CALL_RULES, DEFAULT_TIMEOUT, Deadline, waitFor, type CallOptions } from '../support/deadline.js';
import { JmsError, closedError, hasCode, ignore } from '../support/errors.js';
import { checkOptions, checkValue } from '../support/options.js';
import type { ListenerState, MessageListenerContainer } from './api.js';
import { ListenerConnection } from './listener-connection.js';
import { Dispatcher } from './dispatcher.js';
import { report, type ListenerEndpoint } from './listener-endpoint.js';
import { concurrencyRule } from './option-rules.js';
import { checkConcurrency } from './settings.js';

/** The least time to give messages back in, however long the handlers took. */
const MIN_CLOSE_TIMEOUT = 1_000;

/** After a refused commit it subscribes again even where it would not reconnect. */
const ONE_ATTEMPT = reconnectSettings({ maxAttempts: 1 });

/** The client that a container belongs to. */
export interface ContainerHost {
  readonly connections: ConnectionSource;
  /** Told of every start, and sees to it that a failed one is no unhandled rejection. */
  starting(subscribed: Promise<void>): void;
  throwIfClosing(): void;
  dismiss(container: ListenerContainer): void;
}

/** From one start to its stop. */
interface ContainerRun {
  readonly stop: AbortController;
  readonly subscribed: Promise<void>;
  /** Resolves once it is stopped, with the attachment that it then had. */
  readonly finished: Promise<ListenerConnection | undefined>;
  isSubscribed: boolean;
}

/** Starts and stops a listener, and subscribes again with backoff when its subscription is lost. */
export class ListenerContainer implements MessageListenerContainer {
  readonly name: string;
  readonly destination: Destination;
  readonly sendTo: Destination | undefined;
  readonly autoStart: boolean;
  /** Why it is recovering, or has failed. */
  failure: { readonly error: unknown } | undefined;
  readonly #listener: ListenerEndpoint;
  readonly #host: ContainerHost;
  readonly #dispatcher: Dispatcher;
  #run: ContainerRun | undefined;
  #isDisposed = false;
  /** `hurry` ends its wait for the handlers. */
  #stopping: { readonly done: Promise<void>; readonly hurry: AbortController } | undefined;

  constructor(listener: ListenerEndpoint, host: ContainerHost) {
    this.name = listener.settings.name;
    this.destination = listener.settings.destination;
    this.sendTo = listener.settings.sendTo;
    this.autoStart = listener.settings.autoStart;
    this.#listener = listener;
    this.#host = host;
    this.#dispatcher = new Dispatcher(listener);
  }

  get state(): ListenerState {
    if (this.#run === undefined) return this.failure ? 'failed' : 'stopped';
    if (this.failure) return 'recovering';
    if (!this.#run.isSubscribed) return 'starting';
    return this.#dispatcher.isPaused ? 'paused' : 'running';
  }

  get isRunning(): boolean {
    return this.#run?.isSubscribed ?? false;
  }

  get concurrency(): number {
    return this.#dispatcher.concurrency;
  }

  async start(): Promise<void> {
    this.#host.throwIfClosing();
    if (this.#isDisposed) throw closedError('listener');
    const run = (this.#run ??= outsideTransactions(() => this.#begin(false)));
    if (!run.isSubscribed) await run.subscribed;
  }

  /** For when nobody awaits the start: a failure is reported, and tried again if it may pass. */
  startUnattended(): void {
    this.#run ??= outsideTransactions(() => this.#begin(true));
  }

  stop(options?: CallOptions): Promise<void> {
    checkOptions('stop()', options, CALL_RULES);
    const run = this.#run;
    this.#run = this.failure = undefined;
    const earlier = this.#stopping;
    if (run === undefined && earlier === undefined) return Promise.resolve();
    // Of several stops, the first deadline counts.
    const hurry = earlier?.hurry ?? new AbortController();
    const deadline = new Deadline('Stopping the listener', options);
    deadline.watch(() => hurry.abort());
    const done = Promise.all([earlier?.done, run && this.#end(run, deadline, hurry.signal)]).then(() => {
      deadline.end();
      if (this.#stopping?.done === done) this.#stopping = undefined;
    });
    this.#stopping = { done, hurry };
    return done;
  }

  /** Stops trying to subscribe, until it is started again. */
  giveUp(error: unknown): void {
    void this.stop();
    this.failure = { error };
  }

  pause(): void {
    this.#dispatcher.setPaused(true);
  }

  resume(): void {
    outsideTransactions(() => this.#dispatcher.setPaused(false));
  }

  setConcurrency(concurrency: number): void {
    checkValue('The concurrency', concurrency, concurrencyRule);
    checkConcurrency(this.#listener.settings, concurrency);
    outsideTransactions(() => this.#dispatcher.setConcurrency(concurrency));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isDisposed = true;
    await this.stop();
    this.#host.dismiss(this);
  }

  #begin(isUnattended: boolean): ContainerRun {
    const stop = new AbortController();
    const stopped = this.#stopping?.done;
    const opening = Promise.resolve(stopped).then(() => this.#attach(stop.signal));
    const subscribed = opening.then(() => void (run.isSubscribed = true));
    const recover = (error: unknown) => {
      if (stop.signal.aborted) return undefined;
      if (isUnattended) report(this.#listener, 'subscribe', error, 1);
      this.failure = { error };
      if (isUnattended && error instanceof JmsError && error.retryable) return this.#reattach(stop.signal);
      this.#run = undefined;
      return undefined;
    };
    const finished = opening.catch(recover).then((attachment) => this.#supervise(run, attachment));
    const run: ContainerRun = { stop, subscribed, finished, isSubscribed: false };
    this.failure = undefined;
    // Sends wait for a start, and this one may wait for a handler that sends.
    if (stopped === undefined) this.#host.starting(subscribed);
    else void stopped.then(() => this.#host.starting(subscribed));
    return run;
  }

  async #supervise(run: ContainerRun, first: ListenerConnection | undefined): Promise<ListenerConnection | undefined> {
    const { signal } = run.stop;
    for (let attachment = first; attachment !== undefined;) {
      const current = attachment;
      if (this.#run === run) this.failure = undefined;
      run.isSubscribed = true;
      const stopListening = onAbort(signal, () => current.interrupt());
      await this.#dispatcher.run(current);
      stopListening();
      if (this.#run !== run) return current;
      attachment = await current.track(this.#replace(run, current));
      if (attachment === current) return current;
    }
    return undefined;
  }

  /** Resolves with `lost` itself if the listener is stopped before that is closed. */
  async #replace(run: ContainerRun, lost: ListenerConnection): Promise<ListenerConnection | undefined> {
    const reason: unknown = lost.stopping.reason;
    this.failure = { error: reason instanceof JmsError ? reason : closedError('connection') };
    report(this.#listener, 'subscribe', this.failure.error, 1);
    await this.#letFinish(lost, run.stop.signal);
    if (this.#run !== run) return lost;
    const isOwnChoice = lost.connection.isOpen && hasCode(reason, 'TRANSACTION_ROLLED_BACK', 'TRANSACTION_IN_DOUBT');
    await lost.close({ timeout: MIN_CLOSE_TIMEOUT });
    return this.#reattach(run.stop.signal, isOwnChoice ? ONE_ATTEMPT : undefined);
  }

  /** Waits for running handlers while their messages can still be acknowledged. */
  async #letFinish({ closed }: ListenerConnection, stop: AbortSignal): Promise<void> {
    const idle = new AbortController();
    void this.#dispatcher.idle().then(() => idle.abort());
    await sleep(DEFAULT_TIMEOUT, idle.signal, closed, stop);
  }

  /** Resolves with undefined if the listener is stopped first, or gives up. */
  async #reattach(stop: AbortSignal, fallback?: ReconnectSettings): Promise<ListenerConnection | undefined> {
    const { reconnect = fallback } = this.#host.connections;
    if (reconnect === undefined && !stop.aborted) this.giveUp(this.failure?.error);
    for (let attempt = 1; reconnect && (await sleep(backoffDelay(reconnect, attempt), stop)); attempt++) {
      try {
        return await this.#attach(stop);
      } catch (error) {
        if (stop.aborted) break;
        this.failure = { error };
        // A broker that is out of reach is reported once, by the factory.
        if (!this.#host.connections.outage) report(this.#listener, 'subscribe', error, attempt + 1);
        if (hasCode(error, 'CLOSED') || attempt >= reconnect.maxAttempts) this.giveUp(error);
      }
    }
    return undefined;
  }

  #attach(stop: AbortSignal): Promise<ListenerConnection> {
    return ListenerConnection.open(this.#host.connections, this.#listener, this.concurrency, stop);
  }

  async #end(run: ContainerRun, deadline: Deadline, hurry: AbortSignal): Promise<void> {
    run.stop.abort(closedError('listener'));
    const attachment = await run.finished;
    await waitFor('Stopping', { timeout: Infinity, signal: hurry }, this.#dispatcher.idle()).catch(ignore);
    const timeLeft = hurry.aborted ? 0 : (deadline.remaining.timeout ?? 0);
    await attachment?.close({ timeout: Math.max(timeLeft, MIN_CLOSE_TIMEOUT) });
  }
}
