import { CALL_RULES, Deadline, type CallOptions } from './deadline.js';
import { ignoreError } from './debug.js';
import { closedError, type JmsError } from './errors.js';
import { checkOptions } from './options.js';

/** Tracks whether a connection, session or consumer is open, closed or lost, and closes it only once. */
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

  /** Records the loss, and returns whether it is the first. */
  lose(error: JmsError): boolean {
    if (this.#loss !== undefined) return false;
    this.#loss = error;
    return true;
  }

  /** Runs `work` once. A failure is not reported, because the broker requeues whatever a vanished client had. */
  close(options: CallOptions | undefined, work: (deadline: Deadline) => Promise<void>): Promise<void> {
    checkOptions('close()', options, CALL_RULES);
    if (this.#closing === undefined) {
      const deadline = new Deadline(`Closing the ${this.#what}`, options);
      this.#closing = Promise.resolve(deadline)
        .then(work)
        .catch(ignoreError(`closing the ${this.#what}`))
        .finally(() => deadline.end());
    }
    return this.#closing;
  }
}
