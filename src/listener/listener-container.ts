import type { ConnectionSource } from '../connection/api.js';
import { reconnectSettings, type ReconnectSettings } from '../connection/reconnect.js';
import type { Destination } from '../message/destination.js';
import { onAbort, sleep } from '../support/abort.js';
import { backoffDelay } from '../support/backoff.js';
import { CALL_RULES, DEFAULT_TIMEOUT, Deadline, waitFor, type CallOptions } from '../support/deadline.js';
import { debug, ignoreError, logIgnored } from '../support/debug.js';
import { JmsError, closedError, hasCode, markHandled, reasonOf } from '../support/errors.js';
import { sleepInRealTime } from '../support/event-loop.js';
import { checkOptions, checkValue } from '../support/options.js';
import { quote } from '../support/text.js';
import { outsideTransactions } from '../transaction/scope.js';
import type { ListenerState, MessageListenerContainer } from './api.js';
import { Dispatcher } from './dispatcher.js';
import { withoutWaitingForCaller, type HandlerFrames } from './handler-frames.js';
import type { Handler } from './handler-router.js';
import { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { concurrencyRule } from './option-rules.js';
import { checkConcurrency, type ListenerSettings } from './settings.js';
import { stallReasonOf } from './stall-detection.js';

/** The least time for requeueing the unacknowledged messages, however long the handlers took. */
const MIN_CLOSE_TIMEOUT = 1_000;

/** After a refused commit the listener subscribes again, even if its client does not reconnect. */
const ONE_ATTEMPT = reconnectSettings({ maxAttempts: 1 });

/** What a container needs of the client that it belongs to. */
export interface ContainerHost {
  readonly connections: ConnectionSource;
  /** Called for every start. The client makes sure that a failed start is no unhandled rejection. */
  starting(subscribed: Promise<void>): void;
  /** Throws if the client is closing, or if its listeners are not set up as the program means them to be. */
  checkCanStart(): void;
  /** The handler frames of all the client's listeners. */
  allHandlerFrames(): HandlerFrames[];
  remove(): void;
}

/** The time from one start to its stop. */
interface ContainerRun {
  readonly stop: AbortController;
  readonly subscribed: Promise<void>;
  /** Resolves once the run is stopped, with the connection that it then had. */
  readonly finished: Promise<ListenerConnection | undefined>;
  isSubscribed: boolean;
}

/** Starts and stops a listener, and subscribes again with backoff when its subscription is lost. */
export class ListenerContainer implements MessageListenerContainer {
  readonly name: string;
  readonly destination: Destination;
  readonly sendTo: Destination | undefined;
  readonly autoStart: boolean;
  /** Why the listener is recovering, or has failed. */
  failure: { readonly error: unknown } | undefined;
  readonly #endpoint: ListenerEndpoint;
  readonly #host: ContainerHost;
  readonly #dispatcher: Dispatcher;
  #run: ContainerRun | undefined;
  #latestConnection: ListenerConnection | undefined;
  #resumedAt = 0;
  #isDisposed = false;
  #isConnecting = false;
  /** The stop that is under way. `timedOut` ends its wait for the handlers. */
  #stopping: { readonly done: Promise<void>; readonly timedOut: AbortController } | undefined;

  constructor(endpoint: ListenerEndpoint, host: ContainerHost) {
    this.name = endpoint.settings.name;
    this.destination = endpoint.settings.destination;
    this.sendTo = endpoint.settings.handlers[0].sendTo;
    this.autoStart = endpoint.settings.autoStart;
    this.#endpoint = endpoint;
    this.#host = host;
    this.#dispatcher = new Dispatcher(endpoint);
  }

  get endpoint(): ListenerEndpoint {
    return this.#endpoint;
  }

  get handlers(): MessageListenerContainer['handlers'] {
    return this.#endpoint.settings.handlers.map(({ name, type, destination, sendTo }) => ({
      name,
      type,
      destination,
      sendTo,
    }));
  }

  /** Whether a connection has been opened by the listener's settings, or is being opened. */
  get usesItsSettings(): boolean {
    return this.#isConnecting || this.connection !== undefined;
  }

  /** How many messages stay unacknowledged because the dead-letter queue has not taken them. */
  get held(): number {
    return (this.connection?.allConsumers ?? []).reduce((sum, { tracker }) => sum + tracker.counts.held, 0);
  }

  get state(): ListenerState {
    if (this.#run === undefined) return this.failure ? 'failed' : 'stopped';
    if (this.failure) return 'recovering';
    if (!this.#run.isSubscribed) return 'starting';
    return this.#dispatcher.executor.isPaused ? 'paused' : 'running';
  }

  get isRunning(): boolean {
    return this.#run?.isSubscribed ?? false;
  }

  get concurrency(): number {
    return this.#dispatcher.executor.concurrency;
  }

  /** The connection whose messages can still be acknowledged. */
  get connection(): ListenerConnection | undefined {
    return this.#latestConnection?.closed.aborted ? undefined : this.#latestConnection;
  }

  /** A handler that is left from a closed connection still takes a place, so its messages count too. */
  get inFlight(): number {
    const consumers = this.connection?.allConsumers ?? [];
    const leftOver = this.#dispatcher.executor.running.filter(({ consumer }) => !consumers.includes(consumer));
    const counts = [...consumers.map(({ inFlight }) => inFlight), ...leftOver.map(({ messages }) => messages.length)];
    return counts.reduce((sum, count) => sum + count, 0);
  }

  /** Why a running listener can make no progress on waiting messages. */
  get stallReason(): string | undefined {
    const { endpoint, connection } = this;
    if (this.state !== 'running') return undefined;
    // The state becomes `recovering` only a moment after the loss.
    if (connection === undefined) return reasonOf(this.#latestConnection?.closed.reason);
    return stallReasonOf({ endpoint, connection, executor: this.#dispatcher.executor, resumedAt: this.#resumedAt });
  }

  /** `settings` are the listener's new ones, and their last handler is that of `call`. */
  addHandler(settings: ListenerSettings, call: Handler['call']): void {
    const changesConcurrency = settings.concurrency !== this.#endpoint.settings.concurrency;
    this.#endpoint.addHandler(settings, call);
    if (changesConcurrency) this.setConcurrency(settings.concurrency);
  }

  start(): Promise<void> {
    return this.#start({ checksAccess: true });
  }

  /** Starts a listener whose destinations the client has just checked, together with those of the others. */
  startChecked(): Promise<void> {
    return this.#start({ checksAccess: false });
  }

  async #start({ checksAccess }: { readonly checksAccess: boolean }): Promise<void> {
    this.#host.checkCanStart();
    if (this.#isDisposed) throw closedError('listener');
    this.#run ??= outsideTransactions(() => this.#begin({ isUnattended: false, checksAccess }));
    // A start waits for an earlier stop, and so for the handlers.
    if (!this.#run.isSubscribed) await this.#withoutWaitingForCaller(this.#run.subscribed);
  }

  /** Starts the listener for a caller that does not await it. A failure is reported, and retried if it is transient. */
  startUnattended(): void {
    this.#run ??= outsideTransactions(() => this.#begin({ isUnattended: true, checksAccess: true }));
  }

  stop(options?: CallOptions): Promise<void> {
    checkOptions('stop()', options, CALL_RULES);
    return this.#withoutWaitingForCaller(this.stopCompletely(options));
  }

  /** Unlike `stop()`, this waits for every handler even if one of them has called it. */
  stopCompletely(options?: CallOptions): Promise<void> {
    const run = this.#run;
    this.#run = undefined;
    this.failure = undefined;
    const earlier = this.#stopping;
    if (run === undefined && earlier === undefined) return Promise.resolve();
    // Of several stops, the one with the earliest deadline ends the wait.
    const timedOut = earlier?.timedOut ?? new AbortController();
    const deadline = new Deadline('Stopping the listener', options);
    deadline.watch(() => timedOut.abort());
    const done = Promise.all([earlier?.done, run && this.#end(run, deadline, timedOut.signal)]).then(() => {
      deadline.end();
      if (this.#stopping?.done === done) this.#stopping = undefined;
    });
    this.#stopping = { done, timedOut };
    return done;
  }

  /** Stops trying to subscribe, until the listener is started again. */
  giveUp(error: unknown): void {
    void this.stopCompletely();
    this.failure = { error };
  }

  pause(): void {
    this.#dispatcher.setPaused(true);
  }

  resume(): void {
    if (this.#dispatcher.executor.isPaused) this.#resumedAt = Date.now();
    outsideTransactions(() => this.#dispatcher.setPaused(false));
  }

  setConcurrency(concurrency: number): void {
    checkValue('The concurrency', concurrency, concurrencyRule);
    checkConcurrency(this.#endpoint.settings, concurrency);
    outsideTransactions(() => this.#dispatcher.setConcurrency(concurrency));
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#isDisposed = true;
    const removed = this.stopCompletely().then(() => this.#host.remove());
    return this.#withoutWaitingForCaller(removed);
  }

  #withoutWaitingForCaller(work: Promise<void>): Promise<void> {
    return withoutWaitingForCaller(work, [this.#endpoint.handlerFrames], this.#host.allHandlerFrames());
  }

  #begin({ isUnattended, checksAccess }: Record<'isUnattended' | 'checksAccess', boolean>): ContainerRun {
    const stop = new AbortController();
    this.#endpoint.subscriber.run = stop.signal;
    const stopped = this.#stopping?.done;
    const opening = Promise.resolve(stopped).then(() => {
      this.#endpoint.circuitBreaker?.close();
      return this.#connect(stop.signal, { checksAccess });
    });
    const subscribed = opening.then(() => {
      run.isSubscribed = true;
    });
    const recover = (error: unknown) => {
      if (stop.signal.aborted) {
        logIgnored('starting a listener that was stopped meanwhile', error);
        return undefined;
      }
      // A restart that a handler has called may have returned before it failed.
      const isUnreported = isUnattended ? !this.#host.connections.outage : stopped !== undefined;
      if (isUnreported) this.#endpoint.monitor.reportError('subscribe', error, 1);
      this.failure = { error };
      if (isUnattended && error instanceof JmsError && error.retryable)
        return this.#reconnect(stop.signal, { checksAccess });
      this.#run = undefined;
      stop.abort(error);
      return undefined;
    };
    const finished = opening.catch(recover).then((connection) => this.#supervise(run, connection));
    const run: ContainerRun = { stop, subscribed, finished, isSubscribed: false };
    this.failure = undefined;
    markHandled(subscribed);
    // Sends to topics wait for starting listeners, and a restart may itself be waiting for a handler that sends.
    if (stopped === undefined) this.#host.starting(subscribed);
    else void stopped.then(() => this.#host.starting(subscribed));
    return run;
  }

  async #supervise(run: ContainerRun, first: ListenerConnection | undefined): Promise<ListenerConnection | undefined> {
    const { signal } = run.stop;
    let connection = first;
    while (connection !== undefined) {
      const current = connection;
      if (this.#run === run) this.failure = undefined;
      run.isSubscribed = true;
      debug?.(`The listener ${quote(this.name)} is running`);
      const stopListening = onAbort(signal, () => current.markStopping());
      await this.#dispatcher.run(current);
      stopListening();
      if (this.#run !== run) return current;
      connection = await current.track(this.#replace(run, current));
      if (connection === current) return current;
    }
    return undefined;
  }

  /** Resolves with `lost` itself if the listener is stopped before that connection has been closed. */
  async #replace(run: ContainerRun, lost: ListenerConnection): Promise<ListenerConnection | undefined> {
    const { monitor } = this.#endpoint;
    const reason: unknown = lost.stopping.reason;
    const isFailedCommit = hasCode(reason, 'TRANSACTION_ROLLED_BACK', 'TRANSACTION_IN_DOUBT');
    this.failure = { error: reason instanceof JmsError ? reason : closedError('connection') };
    monitor.recordLoss(this.failure.error, isFailedCommit || lost.isNewOrBusy);
    monitor.reportError('subscribe', this.failure.error, 1);
    await this.#awaitHandlers(lost, run.stop.signal);
    if (this.#run !== run) return lost;
    const fallback = isFailedCommit && lost.connection.isOpen ? ONE_ATTEMPT : undefined;
    await lost.close({ timeout: MIN_CLOSE_TIMEOUT });
    return this.#reconnect(run.stop.signal, { checksAccess: false, fallback });
  }

  /** Waits for running handlers and dead letters while their messages can still be acknowledged. */
  async #awaitHandlers({ closed, held }: ListenerConnection, stop: AbortSignal): Promise<void> {
    const idle = new AbortController();
    void this.#dispatcher.executor.idle().then(() => idle.abort());
    await sleep(DEFAULT_TIMEOUT, idle.signal, closed, stop);
    if (!stop.aborted) await held.finish();
  }

  /** Resolves with undefined if the listener is stopped first, or gives up. */
  async #reconnect(
    stop: AbortSignal,
    { checksAccess, fallback }: { readonly checksAccess: boolean; readonly fallback?: ReconnectSettings | undefined },
  ): Promise<ListenerConnection | undefined> {
    const { reconnect = fallback } = this.#host.connections;
    if (reconnect === undefined && !stop.aborted) this.giveUp(this.failure?.error);
    for (let attempt = 1; reconnect && (await sleepInRealTime(backoffDelay(reconnect, attempt), stop)); attempt++) {
      try {
        return await this.#connect(stop, { checksAccess });
      } catch (error) {
        if (stop.aborted) break;
        this.failure = { error };
        // An unreachable broker is reported once, by the connection factory, and not by each listener.
        if (!this.#host.connections.outage) this.#endpoint.monitor.reportError('subscribe', error, attempt + 1);
        if (hasCode(error, 'CLOSED') || attempt >= reconnect.maxAttempts) this.giveUp(error);
      }
    }
    return undefined;
  }

  async #connect(stop: AbortSignal, { checksAccess }: { readonly checksAccess: boolean }): Promise<ListenerConnection> {
    const options = { concurrency: this.concurrency, checksAccess };
    this.#isConnecting = true;
    try {
      this.#latestConnection = await ListenerConnection.open(this.#host.connections, this.#endpoint, options, stop);
      return this.#latestConnection;
    } finally {
      this.#isConnecting = false;
    }
  }

  async #end(run: ContainerRun, deadline: Deadline, timedOut: AbortSignal): Promise<void> {
    run.stop.abort(closedError('listener'));
    const connection = await run.finished;
    const finishing = this.#dispatcher.executor.idle().then(() => connection?.held.finish());
    await waitFor('Stopping', { timeout: Infinity, signal: timedOut }, finishing).catch(
      ignoreError('awaiting the handlers of a stopping listener'),
    );
    const unfinished = this.#dispatcher.executor.running.length;
    if (unfinished > 0 && connection?.closed.aborted === false) this.#endpoint.monitor.reportStopTimeout(unfinished);
    const timeLeft = timedOut.aborted ? 0 : (deadline.remaining.timeout ?? 0);
    await connection?.stop({ timeout: Math.max(timeLeft, MIN_CLOSE_TIMEOUT) });
    debug?.(`The listener ${quote(this.name)} has stopped`);
  }
}
