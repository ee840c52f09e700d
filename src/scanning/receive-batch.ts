import type { MessageConsumer, ReceivedMessage } from '../index.js';

/** Returns `first` and the messages that arrive within `maxWait`, up to `size` in all. An abort only ends the wait. */
export async function receiveBatch(
  consumer: MessageConsumer,
  first: ReceivedMessage,
  { size, maxWait }: { readonly size: number; readonly maxWait: number },
  signal?: AbortSignal,
): Promise<ReceivedMessage[]> {
  const messages = [first];
  const until = performance.now() + maxWait;
  while (messages.length < size) {
    // A timeout of 0 would cost a round trip to the broker.
    const message = await consumer
      .receive({ timeout: Math.max(1, until - performance.now()), signal })
      .catch((error: unknown) => (signal?.aborted ? undefined : Promise.reject(error)));
    if (message === undefined) break;
    messages.push(message);
  }
  return messages;
}
