import { OrderedSender } from '../forwarding/ordered-sender.js';
import { brokerSelects, browse, scan, scanQueue, type ScanBatch } from '../scanning/scan-queue.js';
import { UnsupportedFeatureError, queue, type Connection, type Message, type ReceivedMessage } from '../index.js';
import type { Management, MessageSummary } from '../transport/management.js';
import type { MoveOptions } from './api.js';
import { BY_SCANNING } from './refusals.js';
import { traitsOf } from '../transport/broker-traits.js';

const summaryOf = ({ body, wireTypes, ...summary }: Message): MessageSummary => summary;

export async function countOf(messages: AsyncIterable<unknown>): Promise<number> {
  let count = 0;
  for (const each = messages[Symbol.asyncIterator](); !(await each.next()).done;) count++;
  return count;
}

export async function summariesOf(messages: AsyncIterable<Message>, limit: number): Promise<MessageSummary[]> {
  const summaries: MessageSummary[] = [];
  for await (const message of messages) if (summaries.push(summaryOf(message)) >= limit) break;
  return summaries;
}

/** Sends each message on, and removes those that the broker has confirmed, even if it then refuses one. */
export async function relocate(
  sender: OrderedSender,
  batch: ScanBatch,
  moves: readonly (Parameters<OrderedSender['send']>[0][number] & { readonly original: ReceivedMessage })[],
): Promise<void> {
  if (moves.length === 0) return;
  const { ids, failure } = await sender.send(moves);
  const removing = batch.remove(moves.slice(0, ids.length).map(({ original }) => original));
  if (failure === undefined) return removing;
  await Promise.allSettled([removing]);
  throw failure.error;
}

/** What any broker can do through browsing, receiving and sending. */
export function byMessaging(connection: Connection, options: MoveOptions): Partial<Management> {
  const { timeout, signal, onProgress } = options;
  const look = options.scan ? scan : connection.capabilities.browsing === 'refused' ? undefined : browse;

  async function take(name: string, selector: string | undefined, act: (batch: ScanBatch) => Promise<void>) {
    if (selector !== undefined && !options.scan && !brokerSelects(connection)) {
      throw new UnsupportedFeatureError(connection.broker, 'selectors on queues', BY_SCANNING);
    }
    let count = 0;
    for await (const batch of scanQueue(connection, name, { selector, timeout, signal })) {
      await act(batch);
      count += batch.messages.length;
      onProgress?.(count);
    }
    return count;
  }

  async function resend(name: string, selector: string | undefined, target: string, changes: Partial<Message>) {
    // An abort waits for the batch, or its messages could end up in both places.
    const sender = new OrderedSender(connection, { timeout });
    const move = (original: ReceivedMessage) => ({
      destination: queue(target),
      message: { ...original, ...changes },
      original,
    });
    try {
      return await take(name, selector, (batch) => relocate(sender, batch, batch.messages.map(move)));
    } finally {
      await sender.close();
    }
  }

  const canResend = traitsOf(connection).carriesJavaBodies === true && brokerSelects(connection);
  const remove = (batch: ScanBatch) => batch.remove(batch.messages);

  return {
    ...(look && {
      countMessages: (name, selector) => countOf(look(connection, name, { selector, timeout, signal })),
      listMessages: (name, selector, limit) =>
        summariesOf(look(connection, name, { selector, timeout, signal }), limit),
    }),
    purge: (name) => take(name, undefined, remove),
    removeMessages: (name, selector) => take(name, selector, remove),
    moveMessages: (name, selector, target) => resend(name, selector, target, {}),
    ...(canResend && {
      // What has been sent again no longer matches.
      changePriority: (name, selector, priority) =>
        resend(name, `(${selector ?? 'TRUE'}) AND JMSPriority <> ${priority}`, name, { priority }),
    }),
  };
}
