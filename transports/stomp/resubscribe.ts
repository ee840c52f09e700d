// Classic keeps a record of every message that a subscription acknowledges individually in a transaction, until that
// subscription ends. Transacted consumers therefore acknowledge cumulatively, which cannot skip a held message. When a
// commit has to skip one, the functions here move the unacknowledged messages to new broker subscriptions that
// acknowledge individually. The broker delivers those messages again, and the consumer keeps its first copies.
import { BrokerSubscription, type SubscribeRequest, type UnackedMessage } from './broker-subscription.js';
import type { Frame } from './frames.js';

/** Keeps a selector well below Classic's limit of 10 KiB for a header. */
const MAX_SELECTOR_LENGTH = 3_000;
/** The highest consumer priority, so that no competing consumer gets the requeued messages. */
const HIGHEST_PRIORITY = 127;

type OnMessage = (frame: Frame, unacked: UnackedMessage) => void;

/**
 * Moves the messages of a queue to broker subscriptions whose selectors match nothing else, which limits what the
 * broker records. The messages that `skipped` names are kept apart, because their subscription stays open for as long
 * as they are held, and owns their groups until then.
 */
export async function moveQueueMessages(
  old: BrokerSubscription,
  skipped: ReadonlySet<UnackedMessage>,
  onMessage: OnMessage,
  onCreated: (brokerSub: BrokerSubscription) => void,
): Promise<void> {
  const resumeQueue = old.pauseQueue();
  const others = old.detach().filter((unacked) => !skipped.has(unacked));
  const created = [...splitBySelectorLength([...skipped]), ...splitBySelectorLength(others)].map((adopted) => {
    const selector = `JMSMessageID IN (${adopted.map(literalOf).join(',')})`;
    const request: SubscribeRequest = {
      what: old.request.what,
      address: old.request.address,
      headers: Object.entries({ selector, 'activemq.priority': HIGHEST_PRIORITY }),
      ackMode: 'client-individual',
      // One more than needed, because the dialect lowers a size that equals one of the broker's defaults.
      window: { headers: old.socket.dialect.windowFor(adopted.length + 1, 0).headers, isFull: () => true },
      adopted,
      isForAdoptedOnly: true,
    };
    return new BrokerSubscription(old.socket, request, onMessage);
  });
  for (const brokerSub of created) onCreated(brokerSub);
  try {
    // The broker dispatches to a subscription only after its receipt, and would prefer a competing consumer until then.
    await Promise.all(created.map(({ subscribed }) => subscribed));
    await old.close();
  } finally {
    resumeQueue();
  }
  await Promise.all(created.map((brokerSub) => brokerSub.waitForAdopted()));
}

/** A durable subscription can have only one consumer, so its replacement receives the later messages too. */
export async function moveDurableMessages(
  old: BrokerSubscription,
  ackMode: SubscribeRequest['ackMode'],
  onMessage: OnMessage,
  onCreated: (brokerSub: BrokerSubscription) => void,
): Promise<void> {
  const adopted = old.detach();
  await old.close();
  const created = new BrokerSubscription(old.socket, { ...old.request, ackMode, adopted }, onMessage);
  onCreated(created);
  await created.subscribed;
  await created.waitForAdopted();
}

const literalOf = ({ brokerMessageId }: UnackedMessage) => `'${brokerMessageId.replaceAll("'", "''")}'`;

function splitBySelectorLength(messages: readonly UnackedMessage[]): UnackedMessage[][] {
  const chunks: UnackedMessage[][] = [];
  let length = Infinity;
  for (const unacked of messages) {
    const added = literalOf(unacked).length + 1;
    if (length + added > MAX_SELECTOR_LENGTH) {
      chunks.push([]);
      length = 0;
    }
    chunks.at(-1)?.push(unacked);
    length += added;
  }
  return chunks;
}
