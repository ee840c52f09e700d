import {
  JmsError,
  ignoreError,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { requireLink } from './destination-resources.js';
import { refusal } from './errors.js';
import { linkIn, type Reply } from './links.js';
import type { PushResponse } from './options.js';
import type { ConnectionContext } from './connection-context.js';
import { PullSubscription } from './pull-subscription.js';
import { REQUEUE_STATUS, answer, type HttpPushEndpoint } from './push-endpoint.js';
import { NOT_POSTED, POSTED } from './selector.js';
import type { SourceQueue } from './source-queue.js';
import { xmlText } from './xml.js';

const element = (name: string, text: string | number | boolean) => `<${name}>${xmlText(String(text))}</${name}>`;

/** A push consumer on the server. A request stays open until its message is acknowledged. */
export class PushSubscription implements TransportSubscription {
  readonly #context: ConnectionContext;
  readonly #source: SourceQueue;
  readonly #options: SubscribeOptions;
  readonly #address: ReturnType<HttpPushEndpoint['add']>;
  /**
   * Polls for the messages that were not posted over HTTP, because a push consumer discards any that it cannot render.
   */
  readonly #notPosted: PullSubscription;
  readonly #unanswered = new Set<PushResponse>();
  #registration: string | undefined;
  #checkTimer: NodeJS.Timeout | undefined;
  #closed: Promise<void> | undefined;

  constructor(context: ConnectionContext, source: SourceQueue, options: SubscribeOptions, endpoint: HttpPushEndpoint) {
    this.#context = context;
    this.#source = source;
    this.#options = options;
    const onLost = (error: JmsError) => this.fail(error);
    this.#notPosted = new PullSubscription(
      context,
      { ...source, release: async () => undefined },
      { ...options, onLost },
      NOT_POSTED,
    );
    this.#address = endpoint.add({
      onMessage: (pushed, response) => this.#onMessage(pushed, response),
      onUnreadable: options.onUnreadable,
    });
  }

  async start(): Promise<void> {
    const { queue } = this.#source;
    await this.#notPosted.start();
    const headers = { 'content-type': 'application/xml' };
    const request = { path: requireLink(queue, 'push-consumers'), headers, body: this.#xml() };
    const reply = await this.#context.http.request({ method: 'POST', ...request });
    const path = linkIn(reply, 'location');
    this.#registration = path;
    if (reply.status !== 201 || path === undefined) throw refusal(`Could not have ${queue.description} pushed`, reply);
    if (!this.#closed)
      this.#checkTimer = setInterval(
        () => void this.#checkRegistration(path).catch(ignoreError('checking a push registration')),
        this.#context.keepAlive,
      );
  }

  drain(): Promise<void> {
    return this.#notPosted.drain();
  }

  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  async #close(): Promise<void> {
    clearInterval(this.#checkTimer);
    this.#address.remove();
    // The open requests are answered first, because the server cannot delete a push consumer that is waiting for one.
    for (const response of this.#unanswered) answer(response, REQUEUE_STATUS);
    this.#unanswered.clear();
    const { http, pendingDeletes } = this.#context;
    await Promise.all([this.#notPosted.close(), this.#registration && pendingDeletes.delete(http, this.#registration)]);
    await this.#source.release();
  }

  fail(error: JmsError): void {
    if (this.#closed !== undefined) return;
    void this.close();
    this.#options.onLost(error);
  }

  /**
   * The registration is disabled at its first failure. Otherwise the server would keep pushing to a crashed process
   * until every message had used up its delivery attempts.
   */
  #xml(): string {
    const { url, username, password } = this.#address;
    return [
      '<push-registration>',
      element('durable', false),
      element('selector', this.#source.selector(POSTED) ?? ''),
      `<link href="${xmlText(url)}" method="POST" type="application/octet-stream"/>`,
      element('maxRetries', 1),
      element('retryWaitMillis', 0),
      element('disableOnFailure', true),
      `<authentication><basic-auth>${element('username', username)}${element('password', password)}</basic-auth></authentication>`,
      element('sessionCount', this.#options.concurrency ?? 1),
      '</push-registration>',
    ].join('');
  }

  #onMessage(pushed: Pick<Reply, 'headers' | 'body'>, response: PushResponse): void {
    if (this.#closed) return answer(response, REQUEUE_STATUS);
    const message = this.#source.decode(pushed);
    if (message === undefined) return answer(response, 204);
    this.#unanswered.add(response);
    response.once('close', () => this.#unanswered.delete(response));
    const accept = async () => {
      if (this.#unanswered.delete(response)) {
        answer(response, 204);
        return;
      }
      throw new JmsError('CONNECTION_LOST', 'The server no longer waits for the message, and will deliver it again.');
    };
    this.#options.onDelivery({ message, accept });
  }

  async #checkRegistration(path: string): Promise<void> {
    const { status, body } = await this.#context.http.request({ method: 'GET', path });
    if (status !== 404 && !body.includes('<enabled>false')) return;
    const advice = `Check that the broker can reach ${new URL(this.#address.url).origin}.`;
    this.fail(
      new JmsError('CONNECTION_LOST', `The server has stopped pushing ${this.#source.queue.description}. ${advice}`),
    );
  }
}
