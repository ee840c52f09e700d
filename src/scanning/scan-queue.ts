import { JmsError, compileSelector, queue, type CallOptions, type Connection, type ReceivedMessage } from '../index.js';
import { quote } from '../support/text.js';
import { receiveBatch } from './receive-batch.js';
import { traitsOf } from '../transport/broker-traits.js';

/** A queue that has sent nothing for so long, and then confirms that it has nothing, is at its end. */
const QUIET_PERIOD = 300;

const LIMITS = { size: 100, prefetch: 500, maxHeld: 50_000 };
/** Each message in hand takes a consumer of its own there. */
const REST_LIMITS = { size: 1, prefetch: 1, maxHeld: 200 };

export interface ScanOptions extends CallOptions {
  readonly selector?: string | undefined;
}

export interface ScanBatch {
  readonly messages: readonly ReceivedMessage[];
  /** Takes these off the queue. The others go back when the sweep ends. */
  remove(messages: readonly ReceivedMessage[]): Promise<void>;
}

const hasPageLimit = (connection: Connection) => traitsOf(connection).hasPageLimit === true;

/** Whether a sweep leaves the messages that its selector does not match untouched. */
export const brokerSelects = (connection: Connection): boolean =>
  connection.capabilities.queueSelectors !== 'refused' && !hasPageLimit(connection);

const divide = (connection: Connection, selector: string | undefined) =>
  brokerSelects(connection) ? { remote: selector, matches: () => true } : { matches: compileSelector(selector ?? '') };

/** Receives a queue's messages once each. It holds those that are not removed, or the broker would send them again. */
export async function* scanQueue(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ScanBatch> {
  const { selector, timeout, signal } = options;
  const { size, prefetch, maxHeld } = traitsOf(connection).usesConsumerPerMessage ? REST_LIMITS : LIMITS;
  const { remote, matches } = divide(connection, selector);
  await using session = await connection.createSession({ acknowledge: 'client', timeout, signal });
  const consumer = await session.createConsumer(queue(name), { selector: remote, prefetch, timeout, signal });
  let held = 0;
  const remove = async (messages: readonly ReceivedMessage[]) => {
    held -= messages.length;
    await Promise.all(messages.map((message) => session.acknowledge(message, { timeout })));
  };
  for (;;) {
    const first =
      (await consumer.receive({ timeout: QUIET_PERIOD, signal })) ?? (await consumer.receive({ timeout: 0, signal }));
    if (first === undefined) break;
    if (held >= maxHeld) {
      const problem = `Going through the queue ${quote(name)} would hold more than ${maxHeld} of its messages at once.`;
      throw new JmsError('LIMIT_EXCEEDED', `${problem} Move or remove some first.`);
    }
    const messages = await receiveBatch(consumer, first, { size, maxWait: 0 });
    held += messages.length;
    yield { messages: messages.filter(matches), remove };
  }
  if (!consumer.isOpen) throw new JmsError('CLOSED', `The connection was closed before the end of ${quote(name)}.`);
}

/** Every waiting message, by a sweep that removes none. */
export async function* scan(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ReceivedMessage> {
  for await (const { messages } of scanQueue(connection, name, options)) yield* messages;
}

/** The waiting messages, which are neither taken nor marked. */
export async function* browse(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ReceivedMessage> {
  const { selector, timeout, signal } = options;
  await using session = await connection.createSession({ timeout, signal });
  const { remote, matches } = divide(connection, selector);
  for await (const message of session.createBrowser(queue(name), { selector: remote, timeout, signal })) {
    if (matches(message)) yield message;
  }
}

/** Every waiting message: by browsing where that is sure to see them all. */
export const peek: typeof browse = (connection, name, options) =>
  (connection.capabilities.browsing === 'refused' || hasPageLimit(connection) ? scan : browse)(
    connection,
    name,
    options,
  );
