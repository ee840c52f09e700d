import type { CallOptions } from '../index.js';
import { CALL_RULES, waitFor } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { checkOptions } from '../support/options.js';
import type { LazyConnection } from './lazy-connection.js';

/** Disconnecting gets this much time even after a stop has timed out, so that the last acknowledgements are sent. */
export const DISCONNECT_OPTIONS = { timeout: 2_000 };

export interface ServiceTask<Ready> {
  connect(options: CallOptions): Promise<Ready>;
  /** Runs until `stopping` aborts, and never rejects. */
  work(ready: Ready, stopping: AbortSignal): Promise<void>;
}

/** The state of a service from one start to the following stop. */
interface ServiceRun {
  readonly stop: AbortController;
  readonly started: Promise<unknown>;
  readonly finished: Promise<void>;
}

/** Starts and stops a background task, any number of times, and closes its connections at each stop. */
export class BackgroundService<Ready> {
  readonly #name: string;
  readonly #connections: readonly LazyConnection[];
  readonly #task: ServiceTask<Ready>;
  #run: ServiceRun | undefined;
  #stopped: Promise<void> = Promise.resolve();

  constructor(name: string, connections: readonly LazyConnection[], task: ServiceTask<Ready>) {
    this.#name = name;
    this.#connections = connections;
    this.#task = task;
  }

  get isRunning(): boolean {
    return this.#run !== undefined;
  }

  async start(options?: CallOptions): Promise<void> {
    checkOptions('start()', options, CALL_RULES);
    this.#run ??= this.#begin(options);
    const run = this.#run;
    try {
      await run.started;
    } catch (error) {
      if (this.#run === run) await this.stop();
      throw error;
    }
  }

  async stop(options?: CallOptions): Promise<void> {
    checkOptions('stop()', options, CALL_RULES);
    const run = this.#run;
    this.#run = undefined;
    if (run !== undefined) this.#stopped = this.#end(run, options);
    await this.#stopped;
  }

  #begin(options: CallOptions | undefined): ServiceRun {
    const stop = new AbortController();
    const signal = options?.signal ? AbortSignal.any([options.signal, stop.signal]) : stop.signal;
    const started = this.#stopped.then(() => this.#task.connect({ ...options, signal }));
    const finished = started.then(
      (ready) => this.#task.work(ready, stop.signal),
      ignoreError(`waiting for the ${this.#name} to start`),
    );
    return { stop, started, finished };
  }

  async #end({ stop, finished }: ServiceRun, options: CallOptions | undefined): Promise<void> {
    stop.abort();
    await waitFor(`Stopping the ${this.#name}`, options, finished).catch(ignoreError(`stopping the ${this.#name}`));
    await Promise.all(this.#connections.map((connection) => connection.disconnect(DISCONNECT_OPTIONS)));
  }
}
