import { randomUUID } from 'node:crypto';
import { OrderedSender } from '../forwarding/ordered-sender.js';
import { peek, scanQueue, type ScanOptions } from '../scanning/scan-queue.js';
import type { Connection, Destination, Message, ReceivedMessage } from '../index.js';
import { isDeadLetter } from '../message/dead-letter.js';
import { addressOf, destinationKey } from '../message/destination.js';
import type { DeadLetter, ReplayOptions, ReplayResult } from './api.js';
import { relocate } from './by-messaging.js';
import { traitsOf } from '../transport/broker-traits.js';

/** Marks a dead letter that has been sent back, with an id of the replay. */
const REPLAY_PROPERTY = 'jmskitReplay';

/** What listeners and brokers add to a message that has failed. */
const MARKS =
  /^(?:jmskit(?:Failure|Origin|Retry)\w*|x-(?:death|(?:first|last)-death-\w+)|_(?:AMQ|HQ)_(?:ORIG_\w+|ACTUAL_EXPIRY|DUPL_ID)|dlqDeliveryFailureCause|original(?:Expiration|DeliveryMode))$/;

const textIn = (value: unknown) => (typeof value === 'string' && value !== '' ? value : undefined);
const numberIn = (value: unknown) => (typeof value === 'number' ? value : undefined);

function readDeadLetter(message: ReceivedMessage): DeadLetter {
  const { properties } = message;
  const [name, kind] = [
    textIn(properties.jmskitOrigin),
    properties.jmskitOriginKind === 'topic' ? 'topic' : 'queue',
  ] as const;
  const byBroker =
    properties.dlqDeliveryFailureCause ?? properties['x-last-death-reason'] ?? properties['x-first-death-reason'];
  return {
    message,
    // A listener's note comes first, as the broker's may be from a later move between dead-letter queues.
    origin: name === undefined ? message.originalDestination : { kind, name },
    reason: textIn(properties.jmskitFailureReason ?? byBroker),
    attempts: numberIn(properties.jmskitFailureAttempts),
    time: numberIn(properties.jmskitFailureTime),
  };
}

export async function* listDeadLetters(connection: Connection, name: string, options: ScanOptions) {
  for await (const message of peek(connection, name, options)) yield readDeadLetter(message);
}

/** As it was before it failed, but without an expiry that may have passed. */
function revived({ expiration, deliveryTime, ...message }: Message, run: string): Message {
  const kept = Object.entries(message.properties).filter(([name]) => !MARKS.test(name));
  return { ...message, properties: { ...Object.fromEntries(kept), [REPLAY_PROPERTY]: run } };
}

/** Over STOMP, a Java map, stream or object that the broker has dead-lettered looks like an empty message. */
function isUnfit(connection: Connection, message: ReceivedMessage): boolean {
  const { body, properties } = message;
  const isEmpty = body.kind === 'empty' || ((body.kind === 'text' || body.kind === 'bytes') && body.value.length === 0);
  return (
    properties.jmskitPacked === true ||
    (traitsOf(connection).emptiesJavaBodies === true && isEmpty && !isDeadLetter(message))
  );
}

export async function replayDeadLetters(
  connection: Connection,
  name: string,
  options: Omit<ReplayOptions, 'to'> & { readonly to: Destination | undefined },
): Promise<ReplayResult> {
  const { selector, timeout, signal, to, republish, onProgress } = options;
  const run = randomUUID();
  const replayed = new Map<string, { destination: Destination; count: number }>();
  const left = { unknownOrigin: 0, fromTopic: 0, unfit: 0 };
  let total = 0;

  /** Counts the message, and says where it goes. */
  function route(message: ReceivedMessage): Destination | undefined {
    // It has failed again while we work, and would go round for ever.
    if (message.properties[REPLAY_PROPERTY] === run) return undefined;
    const destination = to ?? readDeadLetter(message).origin;
    if (isUnfit(connection, message)) left.unfit++;
    else if (destination === undefined || (destination.kind === 'queue' && destination.name === name))
      left.unknownOrigin++;
    else if (destination.kind === 'topic' && to === undefined && !republish) left.fromTopic++;
    else {
      const entry = replayed.get(destinationKey(destination)) ?? { destination: addressOf(destination), count: 0 };
      replayed.set(destinationKey(destination), entry);
      entry.count++;
      total++;
      return entry.destination;
    }
    return undefined;
  }

  if (options.dryRun) {
    for await (const message of peek(connection, name, { selector, timeout, signal })) {
      if (route(message)) onProgress?.(total);
    }
  } else {
    const sender = new OrderedSender(connection, { timeout });
    try {
      for await (const batch of scanQueue(connection, name, { selector, timeout, signal })) {
        const moves = batch.messages.flatMap((original) => {
          const destination = route(original);
          return destination ? { destination, message: revived(original, run), original } : [];
        });
        await relocate(sender, batch, moves);
        onProgress?.(total);
      }
    } finally {
      await sender.close();
    }
  }
  return { replayed: [...replayed.values()], left };
}
