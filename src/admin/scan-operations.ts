import { OrderedSender } from '../forwarding/ordered-sender.js';
import { brokerAppliesSelectors, browse, scan, scanQueue, type ScanBatch } from '../scanning/scan-queue.js';
import { UnsupportedFeatureError, queue, type Connection, type Message, type ReceivedMessage } from '../index.js';
import { ignoreError } from '../support/debug.js';
import type { Management, MessageSummary } from '../transport/management.js';
import type { MoveOptions } from './api.js';
import { SCAN_ADVICE } from './unsupported.js';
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

/** Sends a batch, and removes the messages that the broker has confirmed, even if it then refuses a later one. */
export async function moveBatch(
  sender: OrderedSender,
  batch: ScanBatch,
  moves: readonly (Parameters<OrderedSender['send']>[0][number] & { readonly original: ReceivedMessage })[],
): Promise<void> {
  if (moves.length === 0) return;
  const { ids, failure } = await sender.send(moves);
  const removing = batch.remove(moves.slice(0, ids.length).map(({ original }) => original));
  if (failure === undefined) return removing;
  await removing.catch(ignoreError('removing the messages that were moved before a failure'));
  throw failure.error;
}

/** The management operations that work on any broker, because they only browse, receive and send. */
export function scanOperations(connection: Connection, options: MoveOptions): Partial<Management> {
  const { timeout, signal, onProgress } = options;
  const read = options.scan ? scan : connection.capabilities.browsing === 'refused' ? undefined : browse;

  async function processMatching(name: string, selector: string | undefined, act: (batch: ScanBatch) => Promise<void>) {
    if (selector !== undefined && !options.scan && !brokerAppliesSelectors(connection)) {
      throw new UnsupportedFeatureError(connection.broker, 'selectors on queues', SCAN_ADVICE);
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
    // The sender gets no signal, because an abort in the middle of a batch could leave its messages in both queues.
    const sender = new OrderedSender(connection, { timeout });
    const move = (original: ReceivedMessage) => ({
      destination: queue(target),
      message: { ...original, ...changes },
      original,
    });
    try {
      return await processMatching(name, selector, (batch) => moveBatch(sender, batch, batch.messages.map(move)));
    } finally {
      await sender.close();
    }
  }

  const canResend = traitsOf(connection).carriesJavaBodies === true && brokerAppliesSelectors(connection);
  const remove = (batch: ScanBatch) => batch.remove(batch.messages);

  return {
    ...(read && {
      countMessages: (name, selector) => countOf(read(connection, name, { selector, timeout, signal })),
      listMessages: (name, selector, limit) =>
        summariesOf(read(connection, name, { selector, timeout, signal }), limit),
    }),
    purge: (name) => processMatching(name, undefined, remove),
    removeMessages: (name, selector) => processMatching(name, selector, remove),
    moveMessages: (name, selector, target) => resend(name, selector, target, {}),
    ...(canResend && {
      // The condition on the priority keeps the scan from receiving the copies that it has just sent.
      changePriority: (name, selector, priority) =>
        resend(name, `(${selector ?? 'TRUE'}) AND JMSPriority <> ${priority}`, name, { priority }),
    }),
  };
}
