import {
  JmsError,
  queue,
  textMessage,
  type CallOptions,
  type Connection,
  type Destination,
  type MessageConsumer,
  type ReceivedMessage,
  type Session,
} from '../index.js';
import { withDeadline, type Deadline } from '../support/deadline.js';
import { logIgnored } from '../support/debug.js';
import { hasCode, notFound } from '../support/errors.js';
import { printable, quote, truncate } from '../support/text.js';
import { Mutex } from '../support/mutex.js';

export interface ManagementDialect {
  /** The prefix of the management properties on requests and replies. */
  readonly prefix: '_AMQ_' | '_HQ_';
  readonly address: string;
  /** `post` sends a request that gets no reply. */
  createReplyConsumer(session: Session, post: ManagementClient['invoke'], call: CallOptions): Promise<MessageConsumer>;
}

export interface ManagementClient {
  readonly invoke: (resource: string, operation: string, ...parameters: readonly unknown[]) => Promise<unknown>;
  readonly read: (resource: string, attribute: string) => Promise<unknown>;
  /** Invokes an operation with a deadline of its own, for work that continues after the user's call has returned. */
  readonly invokeDetached: ManagementClient['invoke'];
}

interface Request {
  readonly resource: string;
  readonly member: 'OperationName' | 'Attribute';
  readonly name: string;
  readonly parameters: readonly unknown[];
}

function rethrowIfNotFound(error: unknown): void {
  if (hasCode(error, 'NOT_FOUND')) throw error;
  logIgnored('checking whether a management resource exists', error);
}

/**
 * Sends management requests to Artemis or HornetQ as messages. HornetQ's replies have no correlation id, so only one
 * request is outstanding at a time.
 */
export class ManagementRequestor {
  readonly #connection: Connection;
  readonly #dialect: ManagementDialect;
  #replySession: { readonly session: Session; readonly replies: MessageConsumer } | undefined;
  readonly #mutex = new Mutex();

  constructor(connection: Connection, dialect: ManagementDialect) {
    this.#connection = connection;
    this.#dialect = dialect;
  }

  clientFor(deadline: Deadline): ManagementClient {
    return {
      invoke: (resource, name, ...parameters) =>
        this.#request({ resource, member: 'OperationName', name, parameters }, deadline),
      read: (resource, name) =>
        this.#request({ resource, member: 'Attribute', name, parameters: [] }, deadline).catch(
          async (error: unknown) => {
            // The broker reports a missing resource only for an operation, not for an attribute, so one is tried.
            if (hasCode(error, 'BROKER_REFUSED'))
              await this.clientFor(deadline).invoke(resource, 'toString').catch(rethrowIfNotFound);
            throw error;
          },
        ),
      invokeDetached: (...call) =>
        withDeadline('A management request', undefined, (own) => this.clientFor(own).invoke(...call)),
    };
  }

  #request(request: Request, deadline: Deadline): Promise<unknown> {
    const replied = this.#mutex.run(() => this.#sendAndReceive(request, deadline));
    return replied.then((reply) => this.#resultOf(request, reply));
  }

  async #sendAndReceive(request: Request, deadline: Deadline): Promise<ReceivedMessage> {
    deadline.throwIfExpired();
    const { session, replies } = this.#replySession?.replies.isOpen ? this.#replySession : await this.#open(deadline);
    try {
      await this.#send(session, request, replies.destination, deadline);
      const reply = await deadline.race(replies.receive({ timeout: Infinity }));
      if (reply === undefined) throw new JmsError('CLOSED', 'The connection was closed before the broker answered.');
      return reply;
    } catch (error) {
      // The session is discarded, because a late reply would be mistaken for the reply to the next request.
      void session.close();
      this.#replySession = undefined;
      throw error;
    }
  }

  async #open(deadline: Deadline) {
    await this.#replySession?.session.close();
    const session = await this.#connection.createSession(deadline.remaining);
    const post: ManagementClient['invoke'] = (resource, name, ...parameters) =>
      this.#send(session, { resource, member: 'OperationName', name, parameters }, undefined, deadline);
    try {
      const replies = await this.#dialect.createReplyConsumer(session, post, deadline.remaining);
      this.#replySession = { session, replies };
      return this.#replySession;
    } catch (error) {
      void session.close();
      throw error;
    }
  }

  #send(session: Session, request: Request, replyTo: Destination | undefined, deadline: Deadline): Promise<unknown> {
    const { prefix, address } = this.#dialect;
    const properties = { [`${prefix}ResourceName`]: request.resource, [prefix + request.member]: request.name };
    const message = textMessage(toJson(request.parameters), { properties, replyTo, persistent: false });
    return session.createProducer(queue(address)).send(message, deadline.remaining);
  }

  #resultOf({ resource, name }: Request, { body, properties }: ReceivedMessage): unknown {
    const text = body.kind === 'bytes' ? Buffer.from(body.value).toString() : body.kind === 'text' ? body.value : '';
    const [result] = text === '' ? [] : (parseJson(text) as unknown[]);
    if (String(properties[`${this.#dialect.prefix}OperationSucceeded`]) === 'true') return result ?? undefined;
    const { broker } = this.#connection;
    const reason = truncate(typeof result === 'string' ? result : 'it gave no reason', 500);
    const [, queueName] = /^(?:core\.queue\.jms\.)?queue\.(.+)/s.exec(resource) ?? [];
    if (reason.includes('Cannot find resource'))
      notFound(queueName ? `queue ${quote(queueName)}` : `resource ${quote(resource)}`);
    const code = /does not exist|No queue found/i.test(reason) ? 'NOT_FOUND' : 'BROKER_REFUSED';
    throw new JmsError(code, printable(`${broker} refused ${name} on ${resource}: ${reason}`));
  }
}

const STRING_OR_LONG = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/g;
const LONG_PREFIX = '\0long:';

/** Parses JSON so that a Java long stays exact: it becomes a bigint if a number would round it. */
export function parseJson(text: unknown): unknown {
  const isLong = (token: string) => /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
  const quoted = String(text).replace(STRING_OR_LONG, (token) =>
    isLong(token) ? JSON.stringify(LONG_PREFIX + token) : token,
  );
  try {
    return JSON.parse(quoted, (_key, value: unknown) =>
      typeof value === 'string' && /^\0long:-?\d+$/.test(value) ? BigInt(value.slice(LONG_PREFIX.length)) : value,
    );
  } catch (cause) {
    throw new JmsError('BROKER_REFUSED', "The broker's management answered with something other than JSON.", { cause });
  }
}

export function toJson(value: unknown): string {
  const quoteLong = (_key: string, item: unknown) => (typeof item === 'bigint' ? LONG_PREFIX + String(item) : item);
  return JSON.stringify(value, quoteLong).replace(/(?<!\\)"\\u0000long:(-?\d+)"/g, '$1');
}
