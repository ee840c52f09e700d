import { JmsError, hasCode, ignore } from '../../src/transport/toolkit.js';
import { requireLink, type Resource } from './directory.js';
import { refusal } from './errors.js';
import { linkIn, type Reply } from './links.js';
import type { Peer } from './peer.js';

export type Polled =
  | { readonly found: 'message'; readonly reply: Reply; readonly acknowledgement: string }
  | { readonly found: 'nothing' }
  /** The consumer now holds a message that the server cannot render. Acknowledging a later one would discard it. */
  | { readonly found: 'unreadable' }
  /** The consumer is gone or out of step. Deleting it gives back whatever it has. */
  | { readonly found: 'fault'; readonly error: JmsError };

/** An acknowledgement with a token that no message has. The server refuses it, but counts it as a sign of life. */
export function ping({ http }: Peer, consumer: string): Promise<Reply> {
  const body = new URLSearchParams({ acknowledge: 'false' });
  return http.request({ method: 'POST', path: `${consumer}/acknowledgement/alive`, body });
}

/** A consumer on the server, with manual acknowledgement. It holds one message at a time. */
export class PullConsumer {
  readonly selector: string | undefined;
  readonly #peer: Peer;
  readonly #queue: Resource;
  readonly #path: string;
  #next: string;
  #keepingAlive: NodeJS.Timeout | undefined;
  /** The server brings a deleted consumer back for any request, so deleting waits for this. */
  #busy: Promise<unknown> = Promise.resolve();
  #deleting: Promise<void> | undefined;

  static async create(peer: Peer, queue: Resource, selector: string | undefined): Promise<PullConsumer> {
    const body = new URLSearchParams({ autoAck: 'false', ...(selector !== undefined && { selector }) });
    const reply = await peer.http.request({ method: 'POST', path: requireLink(queue, 'pull-consumers'), body });
    const path = linkIn(reply, 'location');
    const next = linkIn(reply, 'acknowledge-next');
    if (reply.status === 201 && path && next) return new PullConsumer(peer, queue, selector, path, next);
    throw refusal(`Could not consume from ${queue.description}`, reply);
  }

  private constructor(peer: Peer, queue: Resource, selector: string | undefined, path: string, next: string) {
    this.selector = selector;
    this.#peer = peer;
    this.#queue = queue;
    this.#path = path;
    this.#next = next;
  }

  poll(seconds: number): Promise<Polled> {
    return this.#inTurn(async (): Promise<Polled> => {
      const polled = await this.#poll(seconds);
      if (polled.found === 'message' || polled.found === 'unreadable') this.#keepAlive();
      return polled;
    });
  }

  /** Repeating it after a lost answer is harmless. */
  acknowledge(path: string): Promise<void> {
    clearInterval(this.#keepingAlive);
    return this.#inTurn(async () => {
      const body = new URLSearchParams({ acknowledge: 'true' });
      const reply = await this.#peer.http.request({ method: 'POST', path, body });
      this.#next = this.#link(reply, 'acknowledge-next') ?? this.#next;
      if (reply.status === 204) return;
      if (reply.status !== 412 && reply.status !== 410) throw refusal('Could not acknowledge the message', reply);
      const problem = 'The server no longer had the message in hand, and will deliver it again.';
      throw new JmsError('CONNECTION_LOST', `${problem} If its consumer timed out, lower the option 'keepAlive'.`);
    });
  }

  /** Gives back what it holds. Never fails. */
  delete(): Promise<void> {
    clearInterval(this.#keepingAlive);
    return (this.#deleting ??= this.#busy.then(() => this.#peer.leftovers.delete(this.#peer.http, this.#path)));
  }

  async #poll(seconds: number): Promise<Polled> {
    const what = `Could not receive from ${this.#queue.description}`;
    const state = { isInDoubt: false };
    const request = {
      path: this.#next,
      headers: { 'accept-wait': String(seconds) },
      onDoubt: () => void (state.isInDoubt = true),
    };
    let reply: Reply;
    try {
      reply = await this.#peer.http.request({ method: 'POST', ...request });
    } catch (error) {
      if (hasCode(error, 'BROKER_REFUSED') && (await this.#holdsMessage())) return { found: 'unreadable' };
      throw error;
    }
    // The lost answer may have been about an unreadable message, which the repeated poll has then passed over.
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
    const reply = await this.#peer.http.request({ method: 'HEAD', path: this.#path });
    return this.#link(reply, 'acknowledgement') !== undefined;
  }

  #keepAlive(): void {
    if (this.#deleting !== undefined) return;
    const beat = () => void this.#inTurn(() => ping(this.#peer, this.#path)).catch(ignore);
    this.#keepingAlive = setInterval(beat, this.#peer.keepAlive);
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    if (this.#deleting)
      return Promise.reject(new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.'));
    const result = this.#busy.then(work);
    this.#busy = result.catch(ignore);
    return result;
  }
}
