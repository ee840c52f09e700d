import type { ReceivedMessage } from '../../index.js';
import { fingerprintOf, senderPropertiesOf } from '../../message/fingerprint.js';

/** Marks a key in a position, which is a stored format. An entry without it is the id of a message, as in version 1. */
const KEY_PREFIX = 'sha256:';
const KEY_LENGTH = 24;

/** Ids may repeat, as when a splitter forwards the parts of one message, so the key covers the content too. */
function keyOf(message: ReceivedMessage): string | undefined {
  const { messageId, partition, offset, type, groupId } = message;
  if (messageId === undefined && offset === undefined) return undefined;
  const digest = fingerprintOf(message, type, groupId, partition, offset, senderPropertiesOf(message));
  return `${KEY_PREFIX}${digest.slice(0, KEY_LENGTH)}`;
}

const version1KeyOf = ({ messageId, partition = 0, offset }: ReceivedMessage) =>
  messageId ?? `${partition}:${offset ?? ''}`;

/**
 * Recognises the messages that were committed, and come again because their acknowledgement was lost. That takes a
 * restart or an interruption, so without one even two equal messages are both read.
 */
export class ReadMessages {
  readonly #capacity: number;
  #recent: readonly string[];
  /** The keys that may come once more. They are kept for the whole run, as they may come after newer messages. */
  readonly #expected = new Set<string>();

  constructor(position: readonly string[], capacity: number) {
    this.#recent = position;
    this.#capacity = capacity;
    this.expectRedeliveries();
  }

  /** The keys of the most recent messages. */
  get position(): readonly string[] {
    return this.#recent;
  }

  expectRedeliveries(): void {
    const counts = new Map<string, number>();
    for (const key of this.#recent) counts.set(key, (counts.get(key) ?? 0) + 1);
    // A key that several messages have does not tell a redelivery from yet another, and a duplicate is better than a loss.
    for (const [key, count] of counts) {
      if (count === 1) this.#expected.add(key);
      else this.#expected.delete(key);
    }
  }

  /** Records a batch, and returns for each of its messages whether it is new. */
  add(messages: readonly ReceivedMessage[]): boolean[] {
    const recent = [...this.#recent];
    const earlierKeys = new Set(recent);
    const areNew = messages.map((message) => {
      const key = keyOf(message);
      if (key === undefined) return true;
      // A record's offset is its own, so an equal key is always a redelivery, as after a rebalance.
      if (message.offset !== undefined && earlierKeys.has(key)) return false;
      const known = [key, version1KeyOf(message)].find((each) => this.#expected.has(each));
      if (known !== undefined) this.#expected.delete(known);
      const earlier = known === undefined ? -1 : recent.indexOf(known);
      if (earlier >= 0) recent.splice(earlier, 1);
      recent.push(key);
      return known === undefined;
    });
    this.#recent = recent.slice(-this.#capacity);
    return areNew;
  }
}
