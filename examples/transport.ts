// The least that a transport has to do, on lists in memory, and the conformance suite run on it with node:test.
import { test } from 'node:test';
import type { Destination } from 'jmskit';
import { conformanceSuite } from 'jmskit/testing';
import type {
  Delivery,
  OutgoingMessage,
  SubscribeOptions,
  Transport,
  TransportSession,
  TransportSubscription,
} from 'jmskit/transport';
import { refusedExcept } from 'jmskit/transport';

interface Entry {
  readonly message: OutgoingMessage;
  readonly deliveryCount: number;
}

/** A queue, or one subscriber's share of a topic. Each taker returns whether it had room for an entry. */
class List {
  readonly entries: Entry[] = [];
  readonly takers = new Set<(entry: Entry) => boolean>();

  dispatch(): void {
    for (let [entry] = this.entries; entry !== undefined; [entry] = this.entries) {
      const taker = [...this.takers].find((take) => take(entry));
      if (taker === undefined) return;
      this.entries.shift();
      // To the back of the line, so that consumers share the work.
      this.takers.delete(taker);
      this.takers.add(taker);
    }
  }
}

const lists = new Map<string, Set<List>>();

function listsOf({ kind, name }: Destination): Set<List> {
  const found = lists.get(`${kind} ${name}`) ?? new Set(kind === 'queue' ? [new List()] : []);
  lists.set(`${kind} ${name}`, found);
  return found;
}

async function subscribe({ destination, onDelivery }: SubscribeOptions): Promise<TransportSubscription> {
  const [list = new List()] = destination.kind === 'queue' ? listsOf(destination) : [];
  const unaccepted = new Map<Delivery, Entry>();
  let credit = 0;
  const take = (entry: Entry) => {
    if (credit === 0) return false;
    credit--;
    const { message, deliveryCount } = entry;
    Object.freeze(message.properties);
    const delivery: Delivery = {
      message: Object.freeze({ ...message, destination, deliveryCount, redelivered: deliveryCount > 1 }),
      accept: () => void unaccepted.delete(delivery),
    };
    unaccepted.set(delivery, entry);
    queueMicrotask(() => onDelivery(delivery));
    return true;
  };
  listsOf(destination).add(list);
  list.takers.add(take);
  return {
    grant(more) {
      credit += more;
      list.dispatch();
    },
    async drain() {
      credit = 0;
    },
    async close(attempted) {
      list.takers.delete(take);
      if (destination.kind === 'topic') listsOf(destination).delete(list);
      const giveBack = ([delivery, { message, deliveryCount }]: [Delivery, Entry]) => ({
        message,
        deliveryCount: deliveryCount + Number(attempted.includes(delivery)),
      });
      list.entries.unshift(...Array.from(unaccepted, giveBack));
      list.dispatch();
    },
  };
}

/** jmskit refuses what the capabilities rule out, before it gets here. */
function unreachable(): never {
  throw new Error('Not among the capabilities');
}

const session: TransportSession = {
  async send(destination, message) {
    // A header that it lacks is there as undefined, and should not arrive.
    const present = Object.fromEntries(Object.entries(message).filter(([, value]) => value !== undefined));
    for (const list of listsOf(destination)) {
      list.entries.push({ message: structuredClone(present) as OutgoingMessage, deliveryCount: 1 });
      list.dispatch();
    }
  },
  subscribe,
  browse: unreachable,
  commit: unreachable,
  rollback: unreachable,
  close: async () => {},
};

const transport: Transport = {
  connect: async () => ({
    broker: 'The example',
    protocol: 'lists',
    capabilities: refusedExcept({ mapMessages: 'native', streamMessages: 'native' }),
    openSession: async () => session,
    createTemporary: unreachable,
    deleteSubscription: unreachable,
    ping: async () => {},
    close: async () => {},
  }),
};

const cases = conformanceSuite({ transport, traits: { guardsClientId: false }, burst: 100 });
await Promise.all(cases.map(({ group, name, run }) => test(`${group}: ${name}`, run)));
