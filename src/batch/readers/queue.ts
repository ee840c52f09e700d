import type { Destination, ReceivedMessage } from '../../index.js';
import { destinationRule } from '../../message/destination.js';
import { sleep } from '../../support/abort.js';
import { Deferred } from '../../support/deferred.js';
import { JmsError } from '../../support/errors.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../../support/options.js';
import { WakeupSignal } from '../../support/wakeup-signal.js';
import type { Reader } from '../steps/api.js';
import { requireJms } from '../steps/run.js';
import { ReadMessages } from './read-messages.js';

export interface QueueReaderOptions {
  /** Milliseconds without a message after which the reader ends. Default 5,000. */
  readonly idleTimeout?: number;
  /** A JMS message selector. Default: every message. */
  readonly selector?: string;
}

/** Milliseconds for which a chunk that is not full waits for more messages. */
const MAX_BATCH_WAIT = 100;
/** The position keeps the keys of this many recent messages, or of two chunks if that is more. */
const REMEMBERED_MESSAGES = 200;

interface MessageBatch<Item> {
  readonly payloads: readonly Item[];
  readonly messages: readonly ReceivedMessage[];
  /** Aborts when the connection that brought the batch is lost, and with it any acknowledgement under way. */
  readonly lost: AbortSignal;
  readonly committed: Deferred;
}

/**
 * Reads a queue until it is idle. A message is acknowledged after its chunk has committed. The position holds the keys
 * of the most recent messages, so that redelivered messages are recognized and not read twice.
 */
export function queueReader<Item = unknown>(
  destination: Destination<unknown, Item> | string,
  options: QueueReaderOptions = {},
): Reader<Item> {
  checkValue('The queue of queueReader()', destination, destinationRule);
  checkOptions('queueReader()', options, {
    idleTimeout: is.integer(1, MAX_TIMER_DELAY - MAX_BATCH_WAIT),
    selector: is.string,
  });
  const { idleTimeout = 5_000, selector } = options;

  return {
    async *pages({ position, size }, { jms, signal }) {
      const waiting: MessageBatch<Item>[] = [];
      const read = new ReadMessages((position ?? []) as string[], Math.max(REMEMBERED_MESSAGES, 2 * size));
      let previous: MessageBatch<Item> | undefined;
      const arrival = new WakeupSignal();
      // The reader uses a listener, which converts messages, dead-letters those that it cannot convert, and survives a
      // lost connection.
      const listener = requireJms(jms, 'queueReader()').listen<Item>(
        destination,
        (payloads, { messages, signal: lost }) => {
          const committed = new Deferred();
          waiting.push({ payloads, messages, lost, committed });
          arrival.notify();
          return committed.promise;
        },
        {
          batch: { size, maxWait: MAX_BATCH_WAIT },
          selector,
          concurrency: 1,
          acknowledge: 'auto',
          transacted: false,
          autoStart: false,
          timeout: Infinity,
        },
      );
      try {
        await listener.start();
        while (!signal.aborted) {
          if (waiting.length === 0) await sleep(idleTimeout + MAX_BATCH_WAIT, signal, arrival.signal);
          const [batch] = waiting;
          if (batch === undefined) {
            if (listener.state === 'running') return;
            throw new JmsError('CONNECTION_LOST', 'The queue cannot be read, so it is not known whether it is empty.');
          }
          if (previous?.lost.aborted) read.expectRedeliveries();
          previous = batch;
          const isNew = read.add(batch.messages);
          if (isNew.includes(true))
            yield { items: batch.payloads.filter((_, index) => isNew[index]), position: read.position };
          waiting.shift()?.committed.resolve();
        }
      } finally {
        // The stop does not wait for the handler, so that uncommitted messages are requeued unchanged.
        await listener.stop(waiting.length > 0 ? { timeout: 0 } : undefined);
        await listener[Symbol.asyncDispose]();
      }
    },
  };
}
