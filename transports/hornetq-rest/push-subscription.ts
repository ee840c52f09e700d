import {
  JmsError,
  logIgnored,
  toJmsError,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import { requireLink } from './destination-resources.js';
import { refusal } from './errors.js';
import { FailureTracker } from './failure-tracker.js';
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
  /**
   * Polls while every push session waits for a message that stays unacknowledged, such as one whose dead letter is
   * refused. The number of sessions is fixed, so the server would otherwise deliver nothing more.
   */
  readonly #overflow: PullSubscription;
  readonly #failures: FailureTracker;
  readonly #unanswered = new Set<PushResponse>();
  #window: number;
  #demand = 0;
  /** How many checks have passed since a request was last answered, while a call waited and no session was free. */
  #starvedChecks = 0;
  /** Why the last pushed message could not be read, which is then why the server has stopped pushing. */
  #unreadable: JmsError | undefined;
  #registration: string | undefined;
  #checkTimer: NodeJS.Timeout | undefined;
  #closed: Promise<void> | undefined;

  constructor(context: ConnectionContext, source: SourceQueue, options: SubscribeOptions, endpoint: HttpPushEndpoint) {
    this.#context = context;
    this.#source = source;
    this.#options = options;
    const onLost = (error: JmsError) => this.fail(error);
    const borrowed = { ...source, release: async () => undefined };
    this.#notPosted = new PullSubscription(context, borrowed, { ...options, onLost }, NOT_POSTED);
    this.#overflow = new PullSubscription(context, borrowed, { ...options, onLost, window: 0 }, POSTED);
    this.#failures = new FailureTracker(context.failureCounts, options);
    this.#window = options.window;
    this.#address = endpoint.add({
      onMessage: (pushed, response) => this.#onMessage(pushed, response),
      onUnreadable: (error) => {
        this.#unreadable = error;
        options.onUnreadable(error);
      },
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
    if (this.#closed) return;
    this.#checkTimer = setInterval(() => {
      this.#starvedChecks = this.#isStarved ? this.#starvedChecks + 1 : 0;
      this.#updateOverflow();
      this.#checkRegistration(path).catch((error: unknown) => {
        logIgnored('checking a push registration', error);
        if (!this.#closed) this.#failures.recordFailure('push', toJmsError(error, 'BROKER_REFUSED', 'Checking failed'));
      });
    }, this.#context.keepAlive);
  }

  demand(calls: number): void {
    this.#demand = calls;
    this.#notPosted.demand(calls);
    this.#updateOverflow();
  }

  resize(window: number): void {
    this.#window = window;
    this.#updateOverflow();
  }

  stallReason(): JmsError | undefined {
    return (
      this.#failures.stallReason() ??
      this.#notPosted.stallReason() ??
      (this.#isStarved ? this.#overflow.stallReason() : undefined)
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
    await Promise.all([
      this.#notPosted.close(),
      this.#overflow.close(),
      this.#registration && pendingDeletes.delete(http, this.#registration),
    ]);
    await this.#source.release();
  }

  fail(error: JmsError): void {
    if (this.#closed !== undefined) return;
    void this.close();
    this.#options.onLost(error);
  }

  get #isStarved(): boolean {
    return this.#demand > 0 && this.#unanswered.size >= (this.#options.concurrency ?? 1);
  }

  /**
   * A listener that raises its window needs more messages at once. Any other is given a whole `keepAlive` period to
   * free a session, as it does when a batch ends, because polling beside the pushes can change the order.
   */
  #updateOverflow(): void {
    const needsOverflow = this.#isStarved && (this.#window > this.#options.window || this.#starvedChecks > 1);
    this.#overflow.demand(needsOverflow ? this.#demand : 0);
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
    this.#failures.clear('push');
    const message = this.#source.decode(pushed);
    if (message === undefined) return answer(response, 204);
    this.#unanswered.add(response);
    response.once('close', () => this.#unanswered.delete(response));
    const accept = async () => {
      if (this.#unanswered.delete(response)) {
        answer(response, 204);

        this.#starvedChecks = 0;
        this.#updateOverflow();
        return;
      }
      throw new JmsError('CONNECTION_LOST', 'The server no longer waits for the message, and will deliver it again.');
    };
    this.#options.onDelivery({ message, accept });
  }

  async #checkRegistration(path: string): Promise<void> {
    const { description } = this.#source.queue;
    const reply = await this.#context.http.request({ method: 'GET', path });
    if (this.#closed) return;
    if (reply.status !== 200 && reply.status !== 404)
      throw refusal(`Could not check that the server still pushes ${description}`, reply);
    if (reply.status === 200 && !reply.body.includes('<enabled>false')) {
      this.#failures.clear('push');
      return;
    }
    const advice = this.#unreadable?.message ?? `Check that the broker can reach ${new URL(this.#address.url).origin}.`;
    const error = new JmsError('CONNECTION_LOST', `The server has stopped pushing ${description}. ${advice}`);
    this.#failures.recordFailure('push', error);
    this.fail(error);
  }
}
