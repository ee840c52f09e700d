import type { BrokerTraits, Capabilities, Destination } from '../../../src/transport/toolkit.js';
import type { Framing, Headers } from '../frames.js';

/** How much a broker sends to one SUBSCRIBE before it waits for an acknowledgement. */
export interface Window {
  readonly headers: Headers;
  isFull(messages: number, bytes: number): boolean;
}

/** How one broker differs from another behind STOMP. */
export interface Dialect {
  readonly broker: string;
  readonly traits?: BrokerTraits;
  readonly capabilities: Capabilities;
  readonly framing: Framing;
  /** The headers that it adds for its own use, or gives a meaning of its own. */
  readonly ownHeaders: RegExp;
  /** The header that names a durable subscription. */
  readonly durableHeader: string;
  /** The header by which it drops a message that it has had before. */
  readonly duplicateHeader?: string;
  /** The headers under which a group's id and sequence come back, where they do. */
  readonly groupHeaders: readonly [id: string, sequence: string];
  /** Refuses a name that the broker would read as something other than a name. */
  addressHeaders(destination: Destination, command: 'SEND' | 'SUBSCRIBE'): Headers;
  toReplyAddress(destination: Destination): string;
  fromReplyAddress(address: string): Destination;
  /** Where the broker says that it moved a message from. */
  originOf?(headers: ReadonlyMap<string, string>): Destination | undefined;
  /** Where a subscriber to a topic can be attached to a queue of that name: whether a message shows that it was. */
  isFromQueue?(headers: ReadonlyMap<string, string>): boolean;
  selectorFor(selector: string): string;
  /** A window for about so many messages of about that size. */
  windowFor(messages: number, size: number): Window;
  readonly quirks: Quirks;
}

interface Quirks {
  /** It has the features of ActiveMQ Classic: transformations, browsers, exclusive consumers and aliased temporaries. */
  readonly isClassic?: true;
  /** It hangs up after any ERROR, so sends have a connection of their own. */
  readonly disconnectsOnError?: true;
  /** It keeps a server session for each transaction until the connection ends. */
  readonly leaksTransactions?: true;
  /** It takes a client id for no more than a prefix, and lets any number of consumers share a durable subscription. */
  readonly sharesDurables?: true;
  /** It gives every frame a content-length, so that text looks like bytes. */
  readonly hidesBodyKind?: true;
  /** Even so, it writes the length of bytes before the message id, and that of text after it. */
  readonly endsTextHeadWithLength?: true;
  /** It creates no destination, and has the defects that hornetq-topics.ts describes. */
  readonly isHornetq?: true;
}

/** The destination behind the first prefix that fits. Without one it is a queue. */
function byPrefix(address: string, prefixes: Readonly<Record<string, Omit<Destination, 'name'>>>): Destination {
  const [prefix = '', shape] = Object.entries(prefixes).find(([start]) => address.startsWith(start)) ?? [];
  return Object.freeze({ kind: 'queue', name: address.slice(prefix.length), ...shape });
}

/** Prefixes for a queue, a topic, a temporary queue and a temporary topic. */
export function prefixed(queue: string, topic: string, temporaryQueue: string, temporaryTopic: string) {
  const shapes = {
    [queue]: { kind: 'queue' },
    [topic]: { kind: 'topic' },
    [temporaryQueue]: { kind: 'queue', temporary: true },
    [temporaryTopic]: { kind: 'topic', temporary: true },
  } as const;
  return {
    toReplyAddress({ kind, name, temporary }: Destination): string {
      const [lasting, passing] = kind === 'queue' ? [queue, temporaryQueue] : [topic, temporaryTopic];
      return `${temporary ? passing : lasting}${name}`;
    },
    fromReplyAddress: (address: string) => byPrefix(address, shapes),
    /** For a broker that names a message's origin in one header. */
    originIn: (header: string) => (headers: ReadonlyMap<string, string>) => {
      const address = headers.get(header);
      return address === undefined ? undefined : byPrefix(address, shapes);
    },
  };
}
