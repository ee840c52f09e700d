import { CALL_RULES, Deadline, type CallOptions } from './deadline.js';
import { closedError, ignore, type JmsError } from './errors.js';
import { checkOptions } from './options.js';

/** Whether a connection, session or consumer is open, closed or lost. It closes only once. */
export class ResourceState {
  readonly #what: string;
  #loss: JmsError | undefined;
  #closing: Promise<void> | undefined;

  constructor(what: string) {
    this.#what = what;
  }

  get isOpen(): boolean {
    return this.#loss === undefined && this.#closing === undefined;
  }

  get isClosed(): boolean {
    return this.#closing !== undefined;
  }

  get loss(): JmsError | undefined {
    return this.#loss;
  }

  throwIfEnded(): void {
    if (this.#closing !== undefined) throw closedError(this.#what);
    if (this.#loss !== undefined) throw this.#loss;
  }

  /** Returns whether this is news. */
  lose(error: JmsError): boolean {
    if (this.#loss !== undefined) return false;
    this.#loss = error;
    return true;
  }

  /** Runs `work` once. Its failure is not reported: a broker takes back whatever a vanished client held. */
  close(options: CallOptions | undefined, work: (deadline: Deadline) => Promise<void>): Promise<void> {
    checkOptions('close()', options, CALL_RULES);
    if (this.#closing === undefined) {
      const deadline = new Deadline(`Closing the ${this.#what}`, options);
      this.#closing = Promise.resolve(deadline)
        .then(work)
        .catch(ignore)
        .finally(() => deadline.end());
    }
    return this.#closing;
  }
}
