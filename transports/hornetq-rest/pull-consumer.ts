import { JmsError, Mutex, hasCode, ignoreError } from '../../src/transport/toolkit.js';
import { requireLink, type Resource } from './destination-resources.js';
import { refusal } from './errors.js';
import { linkIn, type Reply } from './links.js';
import type { ConnectionContext } from './connection-context.js';

export type PollResult =
  | { readonly found: 'message'; readonly reply: Reply; readonly acknowledgement: string }
  | { readonly found: 'nothing' }
  /** The consumer now holds a message that the server cannot render. Acknowledging a later one would discard it. */
  | { readonly found: 'unreadable' }
  /** The consumer is gone or out of step with the server. Deleting it requeues any message that it holds. */
  | { readonly found: 'fault'; readonly error: JmsError };

/**
 * Keeps a consumer alive with an acknowledgement of an unknown token. The server refuses it, but resets the idle timer.
 */
export function ping({ http }: ConnectionContext, consumer: string): Promise<Reply> {
  const body = new URLSearchParams({ acknowledge: 'false' });
  return http.request({ method: 'POST', path: `${consumer}/acknowledgement/alive`, body });
}

/** A consumer on the server, with manual acknowledgement. It holds one message at a time. */
export class PullConsumer {
  readonly selector: string | undefined;
  readonly #context: ConnectionContext;
  readonly #queue: Resource;
  readonly #path: string;
  #next: string;
  #keepAliveTimer: NodeJS.Timeout | undefined;
  /** Orders the requests. The server recreates a deleted consumer for any request, so the delete has to come last. */
  readonly #mutex = new Mutex();
  #deleting: Promise<void> | undefined;

  static async create(
    context: ConnectionContext,
    queue: Resource,
    selector: string | undefined,
  ): Promise<PullConsumer> {
    const body = new URLSearchParams({ autoAck: 'false', ...(selector !== undefined && { selector }) });
    const reply = await context.http.request({ method: 'POST', path: requireLink(queue, 'pull-consumers'), body });
    const path = linkIn(reply, 'location');
    const next = linkIn(reply, 'acknowledge-next');
    if (reply.status === 201 && path && next) return new PullConsumer(context, queue, selector, path, next);
    throw refusal(`Could not consume from ${queue.description}`, reply);
  }

  private constructor(
    context: ConnectionContext,
    queue: Resource,
    selector: string | undefined,
    path: string,
    next: string,
  ) {
    this.selector = selector;
    this.#context = context;
    this.#queue = queue;
    this.#path = path;
    this.#next = next;
  }

  poll(seconds: number): Promise<PollResult> {
    return this.#runExclusive(async (): Promise<PollResult> => {
      const polled = await this.#poll(seconds);
      if (polled.found === 'message' || polled.found === 'unreadable') this.#keepAlive();
      return polled;
    });
  }

  /** An acknowledgement is idempotent, so it is retried when its response is lost. */
  acknowledge(path: string): Promise<void> {
    clearInterval(this.#keepAliveTimer);
    return this.#runExclusive(async () => {
      const body = new URLSearchParams({ acknowledge: 'true' });
      const reply = await this.#context.http.request({ method: 'POST', path, body });
      this.#next = this.#link(reply, 'acknowledge-next') ?? this.#next;
      if (reply.status === 204) return;
      if (reply.status !== 412 && reply.status !== 410) throw refusal('Could not acknowledge the message', reply);
      const problem = 'The server no longer had the message in hand, and will deliver it again.';
      throw new JmsError('CONNECTION_LOST', `${problem} If its consumer timed out, lower the option 'keepAlive'.`);
    });
  }

  /** Deletes the consumer, which requeues the message that it holds. Never fails. */
  delete(): Promise<void> {
    clearInterval(this.#keepAliveTimer);
    this.#deleting ??= this.#mutex.run(() => this.#context.pendingDeletes.delete(this.#context.http, this.#path));
    return this.#deleting;
  }

  async #poll(seconds: number): Promise<PollResult> {
    const what = `Could not receive from ${this.#queue.description}`;
    const state = { isInDoubt: false };
    const request = {
      path: this.#next,
      headers: { 'accept-wait': String(seconds) },
      onDoubt: () => {
        state.isInDoubt = true;
      },
    };
    let reply: Reply;
    try {
      reply = await this.#context.http.request({ method: 'POST', ...request });
    } catch (error) {
      if (hasCode(error, 'BROKER_REFUSED') && (await this.#holdsMessage())) return { found: 'unreadable' };
      throw error;
    }
    // The lost response may have reported an unreadable message, which the retried poll has then skipped.
    if (state.isInDoubt)
      return { found: 'fault', error: new JmsError('CONNECTION_LOST', `${what}: the answers get lost.`) };
    if (reply.status === 503) return { found: 'nothing' };
    const acknowledgement = this.#link(reply, 'acknowledgement');
    if (reply.status === 200 && acknowledgement) return { found: 'message', reply, acknowledgement };
    if (reply.status === 500 && (await this.#holdsMessage())) return { found: 'unreadable' };
    return { found: 'fault', error: refusal(what, reply) };
  }

  #link(reply: Reply, relation: string): string | undefined {
    return linkIn(reply, relation, `${this.#path}/`);
  }

  async #holdsMessage(): Promise<boolean> {
    const reply = await this.#context.http.request({ method: 'HEAD', path: this.#path });
    return this.#link(reply, 'acknowledgement') !== undefined;
  }

  #keepAlive(): void {
    if (this.#deleting !== undefined) return;
    const heartbeat = () =>
      void this.#runExclusive(() => ping(this.#context, this.#path)).catch(ignoreError('keeping a consumer alive'));
    this.#keepAliveTimer = setInterval(heartbeat, this.#context.keepAlive);
  }

  #runExclusive<T>(work: () => Promise<T>): Promise<T> {
    if (this.#deleting)
      return Promise.reject(new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.'));
    return this.#mutex.run(work);
  }
}
