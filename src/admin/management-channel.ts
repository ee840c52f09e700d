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
import { hasCode, notFound } from '../support/errors.js';
import { printable, quote, truncate } from '../support/text.js';
import { Mutex } from '../support/mutex.js';

export interface ManagementDialect {
  /** Of the properties of requests and replies. */
  readonly prefix: '_AMQ_' | '_HQ_';
  readonly address: string;
  /** `post` sends a request that gets no reply. */
  openReplies(session: Session, post: Caller['invoke'], call: CallOptions): Promise<MessageConsumer>;
}

export interface Caller {
  readonly invoke: (resource: string, operation: string, ...parameters: readonly unknown[]) => Promise<unknown>;
  readonly read: (resource: string, attribute: string) => Promise<unknown>;
  /** With a deadline of its own, for work that outlasts the call. */
  readonly later: Caller['invoke'];
}

interface Request {
  readonly resource: string;
  readonly member: 'OperationName' | 'Attribute';
  readonly name: string;
  readonly parameters: readonly unknown[];
}

const ifMissing = (error: unknown) => (hasCode(error, 'NOT_FOUND') ? Promise.reject(error) : undefined);

/** Asks Artemis or HornetQ by message. HornetQ's replies have no correlation id, so there is one request at a time. */
export class ManagementChannel {
  readonly #connection: Connection;
  readonly #dialect: ManagementDialect;
  #line: { readonly session: Session; readonly replies: MessageConsumer } | undefined;
  readonly #requests = new Mutex();

  constructor(connection: Connection, dialect: ManagementDialect) {
    this.#connection = connection;
    this.#dialect = dialect;
  }

  callerWithin(deadline: Deadline): Caller {
    return {
      invoke: (resource, name, ...parameters) =>
        this.#inTurn({ resource, member: 'OperationName', name, parameters }, deadline),
      read: (resource, name) =>
        this.#inTurn({ resource, member: 'Attribute', name, parameters: [] }, deadline).catch(
          async (error: unknown) => {
            // Only the refusal of an operation says that the resource is missing.
            if (hasCode(error, 'BROKER_REFUSED'))
              await this.callerWithin(deadline).invoke(resource, 'toString').catch(ifMissing);
            throw error;
          },
        ),
      later: (...call) =>
        withDeadline('A management request', undefined, (own) => this.callerWithin(own).invoke(...call)),
    };
  }

  #inTurn(request: Request, deadline: Deadline): Promise<unknown> {
    const asking = this.#requests.run(() => this.#ask(request, deadline));
    return asking.then((reply) => this.#resultOf(request, reply));
  }

  async #ask(request: Request, deadline: Deadline): Promise<ReceivedMessage> {
    deadline.throwIfExpired();
    const { session, replies } = this.#line?.replies.isOpen ? this.#line : await this.#open(deadline);
    try {
      await this.#send(session, request, replies.destination, deadline);
      const reply = await deadline.race(replies.receive({ timeout: Infinity }));
      if (reply === undefined) throw new JmsError('CLOSED', 'The connection was closed before the broker answered.');
      return reply;
    } catch (error) {
      // A late reply would be taken for the next request's.
      void session.close();
      this.#line = undefined;
      throw error;
    }
  }

  async #open(deadline: Deadline) {
    await this.#line?.session.close();
    const session = await this.#connection.createSession(deadline.remaining);
    const post: Caller['invoke'] = (resource, name, ...parameters) =>
      this.#send(session, { resource, member: 'OperationName', name, parameters }, undefined, deadline);
    try {
      return (this.#line = { session, replies: await this.#dialect.openReplies(session, post, deadline.remaining) });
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
const LONG_MARK = '\0long:';

/** A Java long stays exact, as a bigint where a number would round it. */
export function parseJson(text: unknown): unknown {
  const isLong = (token: string) => /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
  const marked = String(text).replace(STRING_OR_LONG, (token) =>
    isLong(token) ? JSON.stringify(LONG_MARK + token) : token,
  );
  try {
    return JSON.parse(marked, (_key, value: unknown) =>
      typeof value === 'string' && /^\0long:-?\d+$/.test(value) ? BigInt(value.slice(LONG_MARK.length)) : value,
    );
  } catch (cause) {
    throw new JmsError('BROKER_REFUSED', "The broker's management answered with something other than JSON.", { cause });
  }
}

export function toJson(value: unknown): string {
  const mark = (_key: string, item: unknown) => (typeof item === 'bigint' ? LONG_MARK + String(item) : item);
  return JSON.stringify(value, mark).replace(/(?<!\\)"\\u0000long:(-?\d+)"/g, '$1');
}
