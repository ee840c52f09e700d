import { randomUUID } from 'node:crypto';
import {
  SendError,
  SendWindow,
  beforeSending,
  destinationKey,
  ignore,
  sleep,
  toJmsError,
  type Deadline,
  type Destination,
  type OutgoingMessage,
} from '../../src/transport/toolkit.js';
import { encodeMessage, type Post } from './codec.js';
import { requireLink, type Resource } from './directory.js';
import { refusal } from './errors.js';
import { linkIn } from './links.js';
import type { Peer } from './peer.js';

/** The server has ten producers for a destination, and fails a post that finds none free. */
const MAX_POSTS = 8;
const ATTEMPTS = 4;

interface IdentifiedPost extends Post {
  /** Not the message's own id, which a dead letter or a replay repeats on purpose. */
  readonly id: string;
}

/** Posts messages side by side, but those of one group one after the other. */
export class Poster {
  readonly #peer: Peer;
  readonly #sendWindow = new SendWindow(MAX_POSTS);
  readonly #lastOfGroup = new Map<string, Promise<void>>();
  /** `create-next` links, each good for one message. */
  readonly #spareLinks = new WeakMap<Resource, string[]>();

  constructor(peer: Peer) {
    this.#peer = peer;
  }

  async send(
    destination: Destination,
    message: OutgoingMessage,
    deadline: Deadline,
    id: string = randomUUID(),
  ): Promise<void> {
    const { dialect, directory, origin } = this.#peer;
    directory.pathOf(destination);
    const post = { ...encodeMessage(message, dialect, destination.kind === 'topic' ? origin : undefined), id };
    if (message.groupId === undefined) return this.#send(destination, post, deadline);
    const key = `${destinationKey(destination)}\n${message.groupId}`;
    const earlier = this.#lastOfGroup.get(key) ?? Promise.resolve();
    const sending = beforeSending(deadline, earlier).then(() => this.#send(destination, post, deadline));
    const last = Promise.all([earlier, sending.catch(ignore)]).then(() => {
      if (this.#lastOfGroup.get(key) === last) this.#lastOfGroup.delete(key);
    });
    this.#lastOfGroup.set(key, last);
    return sending;
  }

  async #send(destination: Destination, post: IdentifiedPost, deadline: Deadline): Promise<void> {
    const { directory } = this.#peer;
    for (let isFirstTry = true; ; isFirstTry = false) {
      const resource = await beforeSending(deadline, directory.find(destination));
      try {
        await this.#sendWindow.send(deadline, () => this.#post(resource, post, deadline));
        return;
      } catch (error) {
        // What we knew of was deleted meanwhile.
        if (!(error instanceof SendError && error.code === 'NOT_FOUND')) throw error;
        directory.forget(destination);
        if (!isFirstTry || error.outcome === 'unknown') throw error;
      }
    }
  }

  async #post(resource: Resource, { query, headers, body, id }: IdentifiedPost, deadline: Deadline): Promise<void> {
    const cancel = new AbortController();
    const state = { outcome: 'failed' as SendError['outcome'] };
    const onDoubt = () => void (state.outcome = 'unknown');
    const stopWatching = deadline.watch((error) => cancel.abort(error));
    try {
      let path = this.#firstLink(resource, id);
      for (let attempt = 1; ; attempt++) {
        // The server stores a repeat once if the link has an id.
        const isUnrepeatable = path === linkIn(resource.reply, 'create');
        const request = { path: `${path}?${query}`, headers, body, isUnrepeatable, onDoubt, signal: cancel.signal };
        const reply = await this.#peer.http.request({ method: 'POST', ...request });
        if (reply.status === 201) {
          this.#keepLink(resource, linkIn(reply, 'create-next'));
          return;
        }
        // Followed by hand, because the location lacks the query.
        const location = reply.status === 307 ? linkIn(reply, 'location', resource.path) : undefined;
        if (reply.status >= 500) onDoubt();
        const mayPass = location !== undefined || (reply.status === 500 && !isUnrepeatable);
        if (!mayPass || attempt === ATTEMPTS) throw refusal(`Could not post to ${resource.description}`, reply);
        if (location === undefined) await sleep(50 * attempt, cancel.signal);
        path = location ?? path;
      }
    } catch (error) {
      throw new SendError(state.outcome, toJmsError(error, 'BROKER_REFUSED', 'Posting failed'));
    } finally {
      stopWatching();
    }
  }

  #firstLink(resource: Resource, id: string): string {
    const template = linkIn(resource.reply, 'create-with-id');
    if (template !== undefined) return template.replace(/\{id}|%7Bid%7D/i, id);
    return this.#spareLinks.get(resource)?.pop() ?? requireLink(resource, 'create');
  }

  #keepLink(resource: Resource, next: string | undefined): void {
    if (next === undefined || linkIn(resource.reply, 'create-with-id') !== undefined) return;
    this.#spareLinks.set(resource, [...(this.#spareLinks.get(resource) ?? []), next]);
  }
}
