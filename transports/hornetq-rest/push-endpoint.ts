import { createHash, randomUUID, timingSafeEqual } from 'node:crypto';
import { JmsError, checkOptions, checkValue, is, logIgnored } from '../../src/transport/toolkit.js';
import { basic } from './http.js';
import type { Reply } from './links.js';
import type { PushEndpoint, PushEndpointOptions, PushRequest, PushResponse } from './options.js';

/** The status that makes the server roll a message back. After some others it commits the message with the next one. */
export const REQUEUE_STATUS = 405;

/** The callbacks with which a subscription receives its pushed messages. */
export interface PushTarget {
  /** The subscription must eventually send `response`. */
  onMessage(pushed: Pick<Reply, 'headers' | 'body'>, response: PushResponse): void;
  onUnreadable(error: JmsError): void;
}

const printableAscii = is.rule('printable ASCII', (value) => typeof value === 'string' && /^[!-~]+$/.test(value));
const RULES = {
  url: is.rule(
    'an http or https URL without a login, a query or braces',
    (value) => typeof value === 'string' && /^https?:\/\/[^@?#{}\s]+$/.test(value) && URL.canParse(value),
  ),
  username: is.rule(
    'printable ASCII without a colon',
    (value) => printableAscii.test(value) && !String(value).includes(':'),
  ),
  password: printableAscii,
  maxBodySize: is.integer(1),
};

const digest = (text: string) => createHash('sha256').update(text).digest();

export function answer(response: PushResponse, status: number): void {
  response.writeHead(status, status === 401 ? { 'www-authenticate': 'Basic realm="jmskit"' } : undefined);
  response.end();
}

/** Takes the requests of the server's push consumers, and passes each to its subscription. */
export class HttpPushEndpoint implements PushEndpoint {
  readonly #url: string;
  readonly #login: { readonly username: string; readonly password: string };
  readonly #maxBodySize: number;
  readonly #targets = new Map<string, PushTarget>();

  constructor(options: PushEndpointOptions) {
    checkValue('The options of pushEndpoint()', options, is.record);
    checkOptions('pushEndpoint()', options, RULES);
    checkValue("The option 'url' of pushEndpoint()", options.url, RULES.url);
    const { url, username = 'jmskit', password = randomUUID(), maxBodySize = 64 * 1024 * 1024 } = options;
    this.#url = new URL(url).href.replace(/\/$/, '');
    this.#login = { username, password };
    this.#maxBodySize = maxBodySize;
  }

  readonly handler = (request: PushRequest, response: PushResponse): void => {
    const expected = digest(basic(this.#login.username, this.#login.password));
    if (!timingSafeEqual(digest(String(request.headers.authorization)), expected)) return answer(response, 401);
    // Only the last segment of the path identifies the subscription, so the handler can be mounted anywhere.
    const target = this.#targets.get(request.url?.split('/').at(-1) ?? '');
    if (target === undefined || request.method !== 'POST') return answer(response, REQUEUE_STATUS);
    this.#bodyOf(request).then(
      (body) => target.onMessage({ headers: request.headers, body }, response),
      (error: unknown) => {
        answer(response, REQUEUE_STATUS);
        if (error instanceof JmsError) target.onUnreadable(error);
        else logIgnored('reading a pushed message', error);
      },
    );
  };

  add(target: PushTarget): { url: string; username: string; password: string; remove: () => void } {
    const id = randomUUID();
    this.#targets.set(id, target);
    return { url: `${this.#url}/${id}`, ...this.#login, remove: () => void this.#targets.delete(id) };
  }

  async #bodyOf(request: PushRequest): Promise<Buffer> {
    if (request.readableEnded) {
      throw new JmsError(
        'ILLEGAL_STATE',
        'A pushed message was read before it got here. Mount the handler ahead of body parsers.',
      );
    }
    const tooLarge = () =>
      new JmsError('LIMIT_EXCEEDED', `A pushed message has more than ${this.#maxBodySize} bytes. Raise 'maxBodySize'.`);
    if (Number(request.headers['content-length']) > this.#maxBodySize) throw tooLarge();
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of request as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > this.#maxBodySize) throw tooLarge();
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }
}
