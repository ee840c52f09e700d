import { notFound, quote, type Destination, type Management, type QueueInfo } from '../../src/transport/toolkit.js';
import { checkName, type Topic } from './cluster/topics.js';
import { TEMPORARY_PREFIX } from './codec/message.js';
import { queueGroup } from './consuming/source.js';
import type { Peer } from './peer.js';

/** How many topics are asked about at once. */
const BREADTH = 50;

/** Kafka does not tell a queue from a topic, so each list has both. */
export function managementOf(peer: Peer): Partial<Management> {
  const { cluster, topics } = peer;

  async function names(): Promise<string[]> {
    const all = (await cluster.persist(() => cluster.describe(null))).topics;
    return all.flatMap(({ name, isInternal }) =>
      name && !isInternal && !name.startsWith(TEMPORARY_PREFIX) ? [name] : [],
    );
  }

  const existing = async (kind: Destination['kind'], name: string) => {
    checkName({ kind, name });
    return (await topics.lookUp(name)) ?? notFound(`${kind} ${quote(name)}`);
  };

  /** By offsets, of which the end of a transaction takes one too. */
  async function describe(topic: Topic): Promise<QueueInfo> {
    const group = queueGroup(peer, topic.name);
    const [starts, ends, stored, consumers] = await Promise.all([
      topics.offsets(topic, 'start'),
      topics.offsets(topic, 'end'),
      group.load(topic.name, [...topic.leaders.keys()], false),
      group.countReaders(topic.name),
    ]);
    let messages = 0;
    let enqueued = 0;
    for (const [partition, end] of ends) {
      messages += Math.max(0, end - Math.max(starts.get(partition) ?? 0, stored.get(partition)?.offset ?? 0));
      enqueued += end;
    }
    return { name: topic.name, messages, consumers, enqueued };
  }

  async function listQueues(): Promise<QueueInfo[]> {
    const infos: QueueInfo[] = [];
    for (const pending = await names(); pending.length > 0;) {
      const found = await Promise.all(pending.splice(0, BREADTH).map((name) => topics.lookUp(name)));
      infos.push(...(await Promise.all(found.filter((topic) => topic !== undefined).map(describe))));
    }
    return infos;
  }

  const create = (kind: Destination['kind']) => async (name: string) => {
    checkName({ kind, name });
    await topics.create({ kind, name });
  };
  const remove = (kind: Destination['kind']) => async (name: string) =>
    topics.delete((await existing(kind, name)).name);

  return {
    listQueues,
    describeQueue: async (name) => describe(await existing('queue', name)),
    createQueue: create('queue'),
    deleteQueue: remove('queue'),
    listTopics: names,
    createTopic: create('topic'),
    deleteTopic: remove('topic'),
  };
}
