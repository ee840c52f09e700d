import { randomUUID } from 'node:crypto';
import {
  JmsError,
  addressOf,
  compileSelector,
  describeDestination,
  hasCode,
  ignore,
  quote,
  type Destination,
  type ReceivedMessage,
  type SubscribeOptions,
} from '../../src/transport/toolkit.js';
import { decodeMessage } from './codec.js';
import { requireLink, type Resource } from './directory.js';
import { refusal } from './errors.js';
import { linkIn, type Reply } from './links.js';
import type { Peer } from './peer.js';
import { ping } from './pull-consumer.js';
import { serverSelector } from './selector.js';

/** The queue that a subscription reads. */
export interface Source {
  readonly queue: Resource;
  /** The selector for the server, with any further conditions. */
  readonly selector: (...also: string[]) => string | undefined;
  /** Undefined for a message that is not for this subscription. */
  readonly read: (reply: Pick<Reply, 'headers' | 'body'>) => ReceivedMessage | undefined;
  /** Called when the subscription has ended. Never fails. */
  readonly release: () => Promise<void>;
}

/**
 * How long a subscription that is not durable outlasts a client that has crashed. It is twice the server's default
 * for consumers, because the server deletes no queue that still has one.
 */
const IDLE_TIMEOUT = 600_000;

const escape = (text: string) =>
  text.replace(/[^A-Za-z\d.-]/gu, (found) => `_${found.codePointAt(0)?.toString(16) ?? ''}_`);

/** The server's names are broker-wide, and it never checks a subscription's topic. A stored format. */
const durableQueueName = ({ clientId }: Peer, name: string, topic: Destination) =>
  ['jmskit', clientId ?? '', name, topic.name].map(escape).join('@');

export async function openSource(peer: Peer, options: SubscribeOptions): Promise<Source> {
  const { destination, subscription, noLocal } = options;
  const isQueue = destination.kind === 'queue';
  const selector = serverSelector(isQueue ? options.selector : undefined, peer.dialect);
  // The server would keep a subscription's other messages for ever.
  const matches = compileSelector((isQueue ? undefined : options.selector) ?? '');
  const read: Source['read'] = (reply) => {
    const { message, origin } = decodeMessage(reply, addressOf(destination));
    return matches(message) && !(noLocal && origin === peer.origin) ? message : undefined;
  };
  peer.directory.forget(destination);
  const resource = await peer.directory.find(destination);
  if (isQueue) return { queue: resource, selector, read, release: async () => undefined };

  const giveUpName = subscription ? peer.subscriptions.register(subscription) : ignore;
  const name = subscription
    ? durableQueueName(peer, subscription.name, destination)
    : `jmskit.subscriber.${randomUUID()}`;
  const path = peer.directory.pathOfCoreQueue(name);
  let [holder, keepingAlive]: [string?, NodeJS.Timeout?] = [];
  const release = async () => {
    clearInterval(keepingAlive);
    giveUpName();
    if (!subscription && holder !== undefined) await deleteQueue(peer, holder, path);
  };
  try {
    const held = (holder = await attach(peer, resource, name, subscription !== undefined));
    if (!subscription) keepingAlive = setInterval(() => void ping(peer, held).catch(ignore), peer.keepAlive);
    const queue = await peer.directory.lookUp(path, `the subscription to ${resource.description}`);
    return { queue, selector, read, release };
  } catch (error) {
    await release();
    throw error;
  }
}

/**
 * Creates a subscription, or takes it up again, and resolves with its consumer. That one holds one message at a time
 * for all who share it, and deleting it deletes the subscription. So it selects nothing, and we read its queue.
 */
async function attach(peer: Peer, topic: Resource, name: string, durable: boolean): Promise<string> {
  const idleTimeout = durable ? 1_000 : Math.max(IDLE_TIMEOUT, 3 * peer.keepAlive);
  const form = {
    name,
    durable: String(durable),
    autoAck: 'false',
    selector: '1 = 0',
    'idle-timeout': String(idleTimeout),
  };
  const request = () =>
    peer.http.request({
      method: 'POST',
      path: requireLink(topic, 'pull-subscriptions'),
      body: new URLSearchParams(form),
    });
  const first = await request();
  // Of two clients that create it at the same moment, one gets a 500.
  const reply = first.status === 500 ? await request() : first;
  const consumer = linkIn(reply, reply.status === 201 ? 'location' : 'consumer');
  if (reply.status < 300 && consumer !== undefined) return consumer;
  throw refusal(`Could not subscribe to ${topic.description}`, reply);
}

/** The second request frees the sessions that the server has kept for the queue since we looked it up. */
async function deleteQueue({ http, leftovers }: Peer, holder: string, path: string): Promise<void> {
  await leftovers.delete(http, holder);
  await leftovers.delete(http, path);
}

export async function deleteDurable(peer: Peer, name: string, topic: Destination): Promise<void> {
  const queueName = durableQueueName(peer, name, topic);
  const description = `the subscription ${quote(name)}`;
  const path = peer.directory.pathOfCoreQueue(queueName);
  const giveUpName = peer.subscriptions.register({ name, shared: false });
  try {
    await peer.directory.lookUp(path, `${description} to the ${describeDestination(topic)}`);
    await deleteQueue(peer, await attach(peer, await peer.directory.find(topic), queueName, true), path);
    const isGone = await peer.directory.lookUp(path, description).then(
      () => false,
      (error: unknown) => hasCode(error, 'NOT_FOUND') || Promise.reject(error),
    );
    if (!isGone) throw new JmsError('IN_USE', `The server kept ${description}. Close its consumers first.`);
  } finally {
    giveUpName();
  }
}
