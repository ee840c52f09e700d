import type { CallOptions } from '../index.js';
import { CALL_RULES, waitFor } from '../support/deadline.js';
import { ignore } from '../support/errors.js';
import { checkOptions } from '../support/options.js';
import type { LazyConnection } from './lazy-connection.js';

/** The least time to disconnect in, so that the last acknowledgements get out. */
export const DISCONNECT = { timeout: 2_000 };

export interface ServiceTask<Ready> {
  connect(options: CallOptions): Promise<Ready>;
  /** Goes on until `stopping` aborts, and never rejects. */
  work(ready: Ready, stopping: AbortSignal): Promise<void>;
}

/** From one start to its stop. */
interface ServiceRun {
  readonly stop: AbortController;
  readonly started: Promise<unknown>;
  readonly finished: Promise<void>;
}

/** Starts and stops something that works in the background, any number of times. */
export class BackgroundService<Ready> {
  readonly #name: string;
  readonly #endpoints: readonly LazyConnection[];
  readonly #job: ServiceTask<Ready>;
  #run: ServiceRun | undefined;
  #stopped: Promise<void> = Promise.resolve();

  constructor(name: string, endpoints: readonly LazyConnection[], job: ServiceTask<Ready>) {
    this.#name = name;
    this.#endpoints = endpoints;
    this.#job = job;
  }

  get isRunning(): boolean {
    return this.#run !== undefined;
  }

  async start(options?: CallOptions): Promise<void> {
    checkOptions('start()', options, CALL_RULES);
    const run = (this.#run ??= this.#begin(options));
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
    const started = this.#stopped.then(() => this.#job.connect({ ...options, signal }));
    return { stop, started, finished: started.then((ready) => this.#job.work(ready, stop.signal), ignore) };
  }

  async #end({ stop, finished }: ServiceRun, options: CallOptions | undefined): Promise<void> {
    stop.abort();
    await waitFor(`Stopping the ${this.#name}`, options, finished).catch(ignore);
    await Promise.all(this.#endpoints.map((endpoint) => endpoint.disconnect(DISCONNECT)));
  }
}
