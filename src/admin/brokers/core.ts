// The management operations that Artemis and its predecessor HornetQ have in common.
import { JmsError, type Connection, type PropertyValue } from '../../index.js';
import { noop } from '../../support/errors.js';
import { defined } from '../../support/objects.js';
import { quote } from '../../support/text.js';
import { ENVELOPE_PROPERTY, MESSAGE_ID_PROPERTY, decodeEnvelope } from '../../transport/envelope.js';
import type { BrokerNotification, Management, MessageSummary } from '../../transport/management.js';
import { restoreProperties } from '../../transport/text-values.js';
import { parseJson, type ManagementClient } from '../management-requestor.js';

export type Row = Readonly<Record<string, unknown>>;

/** The parts of queue management in which Artemis and HornetQ differ. */
export interface CoreQueues {
  /** The queue's name among the broker's core queues, which include those of subscriptions. */
  coreName(queue: string): string;
  resourceOf(queue: string): string;
  create(queue: string): Promise<void>;
  /** Whether a message that is dead-lettered from the queue would arrive anywhere. */
  hasDeadLetterQueue(queue: string): Promise<boolean>;
}

export const filterOf = ({ extensions }: Connection, selector: string | undefined): string | null =>
  selector === undefined ? null : (extensions?.translateSelector?.(selector) ?? selector);

export function coreManagement(connection: Connection, { invoke, read }: ManagementClient, queues: CoreQueues) {
  const applyToMessages = async (
    queue: string,
    operation: string,
    selector: string | undefined,
    ...more: readonly unknown[]
  ) => {
    const filter = filterOf(connection, selector);
    return Number(await invoke(queues.resourceOf(queue), operation, filter, ...more));
  };
  const call = (queue: string, operation: string) => invoke(queues.resourceOf(queue), operation).then(noop);
  return {
    createQueue: (queue) => queues.create(queue),
    removeMessages: (queue, selector) => applyToMessages(queue, 'removeMessages', selector),
    purge: (queue) => applyToMessages(queue, 'removeMessages', undefined),
    async moveMessages(queue, selector, target) {
      await read(queues.resourceOf(queue), 'name');
      await queues.create(target);
      return applyToMessages(queue, 'moveMessages', selector, queues.coreName(target));
    },
    expireMessages: (queue, selector) => applyToMessages(queue, 'expireMessages', selector),
    async deadLetterMessages(queue, selector) {
      await read(queues.resourceOf(queue), 'name');
      if (await queues.hasDeadLetterQueue(queue))
        return applyToMessages(queue, 'sendMessagesToDeadLetterAddress', selector);
      const problem = `The broker would drop them, as no queue takes the dead letters of ${quote(queue)}.`;
      throw new JmsError('ILLEGAL_STATE', `${problem} Call setDeadLetterAddress() first.`);
    },
    pause: (queue) => call(queue, 'pause'),
    resume: (queue) => call(queue, 'resume'),
    invoke: (resource, operation, parameters) => invoke(resource, operation, ...parameters),
    readAttribute: read,
  } satisfies Partial<Management>;
}

const HEADERS =
  /^(?:(?:messageID|userID|address|type|durable|expiration|timestamp|priority|JMS\w+|protocol|content-(?:type|length)|destination(?:-type)?|receipt|transaction|jmskit(?:Envelope|MessageId))$|_?_(?:AMQ|HQ)_)/;
const AMQP_HEADERS =
  /^(?:(?:to|subject|replyTo|correlationId|content(?:Type|Encoding)|(?:creation|absoluteExpiry)Time|group(?:Id|Sequence))$|x-opt-)/;

const asString = (value: unknown) => (typeof value === 'string' ? value : undefined);

/** Converts a row of `listMessagesAsJSON`, which mixes headers and properties. */
function summaryOf(row: Row): MessageSummary {
  const isAmqp = 'x-opt-jms-msg-type' in row || 'creationTime' in row || 'to' in row;
  const given = Object.entries(row).filter(([key]) => !HEADERS.test(key) && !(isAmqp && AMQP_HEADERS.test(key)));
  const envelope = decodeEnvelope(row[ENVELOPE_PROPERTY]);
  const texts = given.flatMap(([key, value]) => (typeof value === 'string' ? [[key, value] as const] : []));
  return defined({
    messageId: asString(row[MESSAGE_ID_PROPERTY] ?? row.userID)?.replace(/^ID:ID:/, 'ID:') ?? String(row.messageID),
    correlationId: asString(row.JMSCorrelationID ?? (isAmqp && row.correlationId)),
    type: asString(row.JMSType ?? (isAmqp && row.subject)),
    groupId: envelope?.headers?.groupId ?? asString(row._AMQ_GROUP_ID ?? row._HQ_GROUP_ID ?? (isAmqp && row.groupId)),
    priority: Number(row.priority),
    persistent: row.durable === true,
    timestamp: envelope?.headers?.timestamp ?? (Number(row.timestamp) || undefined),
    expiration: Number(row.expiration) || undefined,
    properties: {
      ...(Object.fromEntries(given) as Record<string, PropertyValue>),
      ...restoreProperties(texts, envelope).properties,
    },
  });
}

export const parseSummaries = (json: unknown, limit: number): MessageSummary[] =>
  (parseJson(json) as Row[]).slice(0, limit).map(summaryOf);

/** Converts the properties of a notification message. */
export function toNotification(properties: Row): BrokerNotification {
  const entries = Object.entries(properties).filter(([name]) => /^_(?:AMQ|HQ)_/.test(name));
  const { NotifType, ...details } = Object.fromEntries(
    entries.map(([name, value]) => [name.replace(/^_[A-Z]+_/, ''), value]),
  );
  return { type: String(NotifType), details };
}
