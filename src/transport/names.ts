import { describeDestination, type Destination } from '../message/destination.js';
import { JmsError, invalidArgument } from '../support/errors.js';
import { quote } from '../support/text.js';

/** Lists of destinations, options, and wildcards. */
export const CLASSIC_NAME_SYNTAX = /[,?]|(?<=^|\.)[*>](?=\.|$)/;

/** Fully qualified queue names, options, and wildcards. */
export const ARTEMIS_NAME_SYNTAX = /::|\?|(?<=^|\.)[*#](?=\.|$)/;

/** Wildcards. */
export const HORNETQ_NAME_SYNTAX = /(?<=^|\.)[*#](?=\.|$)/;

/** ActiveMQ Classic has one for each destination and kind of event, so only a wildcard reaches them all. */
export const isAdvisoryTopic = ({ kind, name }: Destination): boolean =>
  kind === 'topic' && /^ActiveMQ\.Advisory\.[^,?]+$/.test(name);

/** From what Artemis notes on a message that it moves. A subscription's queue is not named after its address. */
export function originOnArtemis(address: unknown, queue: unknown, routingType: unknown): Destination | undefined {
  if (typeof address !== 'string') return undefined;
  const isQueue = queue === undefined || queue === address || routingType === 1 || routingType === '1';
  return Object.freeze({ kind: isQueue ? 'queue' : 'topic', name: address });
}

/** Refuses a name that the broker would read as something other than a name. */
export function refuseSyntax(destination: Destination, syntax: RegExp, broker: string): void {
  const [found] = syntax.exec(destination.name) ?? [];
  if (found === undefined) return;
  const problem = `${broker} gives ${quote(found)} a meaning of its own, so it cannot be in the name of the ${describeDestination(destination)}.`;
  throw invalidArgument(`${problem} Choose another name.`);
}

/** How the filters of Artemis (`AMQ`) and HornetQ (`HQ`) spell the JMS headers. */
export const coreSelectorDialect = (prefix: 'AMQ' | 'HQ') => ({
  identifiers: {
    JMSDeliveryMode: `${prefix}Durable`,
    JMSPriority: `${prefix}Priority`,
    JMSTimestamp: `${prefix}Timestamp`,
    JMSMessageID: `${prefix}UserID`,
    JMSExpiration: `${prefix}Expiration`,
    JMSXGroupID: prefix === 'AMQ' ? 'AMQGroupID' : '_HQ_GROUP_ID',
  },
  deliveryModes: { "'PERSISTENT'": "'DURABLE'", "'NON_PERSISTENT'": "'NON_DURABLE'" },
});

/** The named subscriptions that have a consumer on one connection, for brokers that do not keep count. */
export class SubscriptionTracker {
  readonly #inUse = new Set<{ readonly name: string; readonly shared: boolean }>();

  /** Returns the way to give the name up. */
  register({ name, shared }: { readonly name: string; readonly shared: boolean }): () => void {
    if ([...this.#inUse].some((other) => other.name === name && !(shared && other.shared))) {
      const problem = `The subscription ${quote(name)} has a consumer.`;
      throw new JmsError('IN_USE', `${problem} Close that first, or use another name.`);
    }
    const register = { name, shared };
    this.#inUse.add(register);
    return () => void this.#inUse.delete(register);
  }
}
