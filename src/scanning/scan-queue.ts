import { JmsError, compileSelector, queue, type CallOptions, type Connection, type ReceivedMessage } from '../index.js';
import { quote } from '../support/text.js';
import { receiveBatch } from './receive-batch.js';
import { traitsOf } from '../transport/broker-traits.js';

/** A scan ends when no message has arrived for this many milliseconds, and the broker confirms that it has none. */
const QUIET_PERIOD = 300;

const LIMITS = { size: 100, prefetch: 500, maxUnacknowledged: 50_000 };
/** Over REST, each unacknowledged message takes a server-side consumer of its own, so the limits are low. */
const REST_LIMITS = { size: 1, prefetch: 1, maxUnacknowledged: 200 };

export interface ScanOptions extends CallOptions {
  readonly selector?: string | undefined;
}

export interface ScanBatch {
  readonly messages: readonly ReceivedMessage[];
  /** Removes the given messages from the queue. All other messages are requeued when the scan ends. */
  remove(messages: readonly ReceivedMessage[]): Promise<void>;
}

const hasPageLimit = (connection: Connection) => traitsOf(connection).hasPageLimit === true;

/** Whether the broker evaluates a scan's selector, so that the messages that do not match are not even received. */
export const brokerAppliesSelectors = (connection: Connection): boolean =>
  connection.capabilities.queueSelectors !== 'refused' && !hasPageLimit(connection);

const placeSelector = (connection: Connection, selector: string | undefined) =>
  brokerAppliesSelectors(connection)
    ? { brokerSelector: selector, matches: () => true }
    : { matches: compileSelector(selector ?? '') };

/**
 * Receives each message of a queue once. The messages that are not removed stay unacknowledged until the end, because
 * the broker would otherwise deliver them again.
 */
export async function* scanQueue(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ScanBatch> {
  const { selector, timeout, signal } = options;
  const { size, prefetch, maxUnacknowledged } = traitsOf(connection).usesConsumerPerMessage ? REST_LIMITS : LIMITS;
  const { brokerSelector, matches } = placeSelector(connection, selector);
  await using session = await connection.createSession({ acknowledge: 'client', timeout, signal });
  const consumer = await session.createConsumer(queue(name), { selector: brokerSelector, prefetch, timeout, signal });
  let unacknowledged = 0;
  const remove = async (messages: readonly ReceivedMessage[]) => {
    unacknowledged -= messages.length;
    await Promise.all(messages.map((message) => session.acknowledge(message, { timeout })));
  };
  for (;;) {
    const first =
      (await consumer.receive({ timeout: QUIET_PERIOD, signal })) ?? (await consumer.receive({ timeout: 0, signal }));
    if (first === undefined) break;
    if (unacknowledged >= maxUnacknowledged) {
      const problem = `Going through the queue ${quote(name)} would hold more than ${maxUnacknowledged} of its messages at once.`;
      throw new JmsError('LIMIT_EXCEEDED', `${problem} Move or remove some first.`);
    }
    const messages = await receiveBatch(consumer, first, { size, maxWait: 0 });
    unacknowledged += messages.length;
    yield { messages: messages.filter(matches), remove };
  }
  if (!consumer.isOpen) throw new JmsError('CLOSED', `The connection was closed before the end of ${quote(name)}.`);
}

/** Yields every waiting message by a scan that removes none. */
export async function* scan(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ReceivedMessage> {
  for await (const { messages } of scanQueue(connection, name, options)) yield* messages;
}

/** Yields the waiting messages from a queue browser, which neither consumes them nor sets their redelivered flag. */
export async function* browse(
  connection: Connection,
  name: string,
  options: ScanOptions,
): AsyncGenerator<ReceivedMessage> {
  const { selector, timeout, signal } = options;
  await using session = await connection.createSession({ timeout, signal });
  const { brokerSelector, matches } = placeSelector(connection, selector);
  for await (const message of session.createBrowser(queue(name), { selector: brokerSelector, timeout, signal })) {
    if (matches(message)) yield message;
  }
}

/** Yields every waiting message: by browsing if a browser is sure to see them all, and otherwise by a scan. */
export const peek: typeof browse = (connection, name, options) =>
  (connection.capabilities.browsing === 'refused' || hasPageLimit(connection) ? scan : browse)(
    connection,
    name,
    options,
  );
