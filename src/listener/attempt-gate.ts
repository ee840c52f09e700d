import type { ConsumerContext } from './consumer-context.js';
import { isRevoked, setState, type InboundMessage } from './inbound-message.js';
import type { RateLimiter } from './rate-limiter.js';

/** Lets an attempt begin only while the circuit is closed, and within the handler's rate limit. */
export class AttemptGate {
  readonly #context: ConsumerContext;

  constructor(context: ConsumerContext) {
    this.#context = context;
  }

  /**
   * Whether the attempt with this number may begin. If not, the messages are deferred or revoked, or the listener is
   * stopping. The result is a promise only if the attempt has to wait.
   */
  admit(messages: readonly InboundMessage[], attempt: number): boolean | Promise<boolean> {
    if (this.deferIfOpen(messages, attempt)) return false;
    const limiter = messages[0]?.handler.rateLimiter;
    if (limiter === undefined || limiter.tryAcquire(this.#context.connection)) return true;
    return this.#awaitPermit(limiter, messages, attempt);
  }

  /** Returns whether the circuit is open for these messages. Their attempt with this number is then made later. */
  deferIfOpen(messages: readonly InboundMessage[], attempt: number): boolean {
    const { endpoint, prober } = this.#context;
    if (prober === undefined || endpoint.circuitBreaker?.isClosed || messages[0]?.probe === 'running') return false;
    for (const inbound of messages) {
      // The attempt of a batch counts for none of its messages.
      if (messages.length === 1) inbound.earlierAttempts = attempt - 1;
      prober.defer(inbound);
    }
    return true;
  }

  async #awaitPermit(limiter: RateLimiter, messages: readonly InboundMessage[], attempt: number): Promise<boolean> {
    const { connection, executor } = this.#context;
    const { stopping } = connection;
    for (const inbound of messages) {
      setState(inbound, 'queued');
      inbound.admittedAt = Infinity;
    }
    const isGranted = await limiter.acquire(connection, stopping, () => executor.whilePaused(stopping));
    for (const inbound of messages) inbound.admittedAt = Date.now();
    if (!isGranted || messages.some(isRevoked) || this.deferIfOpen(messages, attempt)) return false;
    for (const inbound of messages) setState(inbound, 'processing');
    return true;
  }
}
