import type { Destination, ReceivedMessage } from '../../index.js';
import { destinationRule } from '../../message/destination.js';
import { sleep } from '../../support/abort.js';
import { Deferred } from '../../support/deferred.js';
import { JmsError } from '../../support/errors.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../../support/options.js';
import type { Reader } from '../steps/api.js';
import { requireJms } from '../steps/run.js';

export interface QueueReaderOptions {
  /** Milliseconds without a message after which the queue counts as read. Default 5,000. */
  readonly idleTimeout?: number;
  /** A JMS message selector. Default: every message. */
  readonly selector?: string;
}

/** How long a chunk that is not full waits for more. */
const FILL_TIME = 100;
/** The ids of so many of the last messages are kept, or of two chunks if that is more. */
const REMEMBERED = 200;

interface Delivery<Item> {
  readonly payloads: readonly Item[];
  readonly messages: readonly ReceivedMessage[];
  readonly committed: Deferred;
}

/**
 * Reads a queue until it is idle. A message is acknowledged after its chunk has committed. The position is the ids of the
 * last ones, by which those that come again are passed over.
 */
export function queueReader<Item = unknown>(
  destination: Destination<unknown, Item> | string,
  options: QueueReaderOptions = {},
): Reader<Item> {
  checkValue('The queue of queueReader()', destination, destinationRule);
  checkOptions('queueReader()', options, {
    idleTimeout: is.integer(1, MAX_TIMER_DELAY - FILL_TIME),
    selector: is.string,
  });
  const { idleTimeout = 5_000, selector } = options;

  return {
    async *pages({ position, size }, { jms, signal }) {
      const waiting: Delivery<Item>[] = [];
      let recent = (position ?? []) as string[];
      let arrival = new AbortController();
      // The broker may give a dead process's messages back after newer ones.
      const inherited = new Set(recent);
      // A listener, because that converts, dead-letters what it cannot, and outlasts a lost connection.
      const listener = requireJms(jms, 'queueReader()').listen<Item>(
        destination,
        (payloads, { messages }) => {
          const committed = new Deferred();
          waiting.push({ payloads, messages, committed });
          arrival.abort();
          return committed.promise;
        },
        {
          batch: { size, maxWait: FILL_TIME },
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
          if (waiting.length === 0)
            await sleep(idleTimeout + FILL_TIME, signal, (arrival = new AbortController()).signal);
          const [delivery] = waiting;
          if (delivery === undefined) {
            if (listener.state === 'running') return;
            throw new JmsError('CONNECTION_LOST', 'The queue cannot be read, so it is not known whether it is empty.');
          }
          const known = new Set(recent);
          const ids = delivery.messages.map(identify);
          const isNew = ids.map((id) => id === undefined || !(known.has(id) || inherited.has(id)));
          recent = [...new Set([...recent, ...ids.filter((id) => id !== undefined)])].slice(
            -Math.max(REMEMBERED, 2 * size),
          );
          if (isNew.includes(true)) yield { items: delivery.payloads.filter((_, at) => isNew[at]), position: recent };
          waiting.shift()?.committed.resolve();
        }
      } finally {
        // Without a wait for the handler, so that what is not committed goes back as it is.
        await listener.stop(waiting.length > 0 ? { timeout: 0 } : undefined);
        await listener[Symbol.asyncDispose]();
      }
    },
  };
}

const identify = ({ messageId, partition, offset }: ReceivedMessage) =>
  messageId ?? (offset === undefined ? undefined : `${partition ?? 0}:${offset}`);
