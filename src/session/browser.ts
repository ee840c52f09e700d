import { describeDestination, type Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import { waitFor, withDeadline, type CallOptions } from '../support/deadline.js';
import { ignore } from '../support/errors.js';

/** Puts a deadline on each step of a transport's browse. */
export async function* browseWithDeadline(
  queue: Destination,
  open: () => AsyncIterable<ReceivedMessage>,
  options: CallOptions,
): AsyncGenerator<ReceivedMessage> {
  const action = `Browsing ${describeDestination(queue)}`;
  const messages = open()[Symbol.asyncIterator]();
  let isStalled = false;
  try {
    for (;;) {
      isStalled = true;
      const step = await withDeadline(action, options, (deadline) => deadline.race(messages.next()));
      isStalled = false;
      if (step.done) return;
      yield step.value;
    }
  } finally {
    const ending = Promise.resolve(messages.return?.()).catch(ignore);
    // An iterator ends only after its current step, and that one has already outlasted the deadline.
    if (!isStalled) await waitFor(action, { timeout: options.timeout }, ending).catch(ignore);
  }
}
