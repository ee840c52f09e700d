// Topics with their records, and consumer groups with their offsets and commit metadata, through the bare driver.
import { Admin, Connection, Producer, fetchV12, offsetCommitV8 } from '@platformatic/kafka';
import { setTimeout } from 'node:timers/promises';
import { toBytes, toText } from './sockets.js';

const NOT_A_MEMBER = -1;
const COMMIT_ATTEMPTS = 100;

const optionsFor = (port) => ({
  clientId: 'compatibility',
  bootstrapBrokers: [`127.0.0.1:${port}`],
  retries: 100,
  retryDelay: 100,
});
const textOrNull = (bytes) => (bytes === null ? null : toText(bytes));
const bytesOrNull = (text) => (text === null ? null : toBytes(text));

async function withClients(port, work) {
  const admin = new Admin(optionsFor(port));
  const producer = new Producer(optionsFor(port));
  const connection = new Connection('compatibility');
  try {
    await connection.connect('127.0.0.1', port);
    return await work({ admin, producer, connection });
  } finally {
    await Promise.all([admin.close(), producer.close(true), connection.close()]);
  }
}

async function fetchRecords(connection, topic, partitionCount) {
  const partitions = Array.from({ length: partitionCount }, (_, partition) => ({
    partition,
    currentLeaderEpoch: -1,
    fetchOffset: 0n,
    lastFetchedEpoch: -1,
    partitionMaxBytes: 2 ** 20,
  }));
  const wanted = [{ topicId: topic, partitions }];
  const { responses } = await fetchV12.api.async(connection, 0, 0, 2 ** 20, 0, 0, -1, wanted, [], '');
  return responses[0].partitions.flatMap(({ partitionIndex, records: batches = [] }) =>
    batches.flatMap(({ firstTimestamp, records }) =>
      records.map(({ timestampDelta, key, value, headers }) => ({
        partition: partitionIndex,
        timestamp: Number(firstTimestamp + timestampDelta),
        key: textOrNull(key),
        value: textOrNull(value),
        headers: headers.map((header) => header.map(textOrNull)),
      })),
    ),
  );
}

/** Reads the topics and groups that have `name` in their names. */
export const snapshot = (port, name) =>
  withClients(port, async ({ admin, connection }) => {
    const operations = [];
    const topics = (await admin.listTopics()).filter((topic) => topic.includes(name)).sort();
    for (const [topic, { partitionsCount }] of (await admin.metadata({ topics })).topics) {
      const records = await fetchRecords(connection, topic, partitionsCount);
      operations.push({ kind: 'topic', topic, partitions: partitionsCount, records });
    }
    const groups = [...(await admin.listGroups()).keys()].filter((group) => group.includes(name)).sort();
    for (const { groupId, topics: committed } of groups.length
      ? await admin.listConsumerGroupOffsets({ groups })
      : []) {
      for (const { name: topic, partitions } of committed) {
        const offsets = partitions.map(({ partitionIndex, committedOffset, metadata }) => ({
          partition: partitionIndex,
          offset: Number(committedOffset),
          metadata,
        }));
        operations.push({ kind: 'offsets', group: groupId, topic, offsets });
      }
    }
    return operations;
  });

async function restoreTopic({ admin, producer }, { topic, partitions, records }) {
  // The records keep their timestamps, which are older than the default retention.
  await admin.createTopics({ topics: [topic], partitions, configs: [{ name: 'retention.ms', value: '-1' }] });
  if (records.length === 0) return;
  const messages = records.map(({ partition, timestamp, key, value, headers }) => ({
    topic,
    partition,
    timestamp: BigInt(timestamp),
    key: bytesOrNull(key),
    value: bytesOrNull(value),
    headers: new Map(headers.map((header) => header.map(bytesOrNull))),
  }));
  await producer.send({ messages });
}

async function restoreOffsets({ admin, connection }, { group, topic, offsets }) {
  const partitions = offsets.map(({ partition, offset, metadata }) => ({
    partitionIndex: partition,
    committedOffset: BigInt(offset),
    committedLeaderEpoch: -1,
    committedMetadata: metadata,
  }));
  // The driver's Admin cannot commit metadata. Its request here makes a new broker create the coordinator.
  await admin.listConsumerGroupOffsets({ groups: [group] });
  for (let attempt = 1; ; attempt++) {
    try {
      await offsetCommitV8.api.async(connection, group, NOT_A_MEMBER, '', null, [{ name: topic, partitions }]);
      return;
    } catch (error) {
      // The coordinator may not have heard of the new topic yet.
      if (attempt === COMMIT_ATTEMPTS || !error.findBy?.('canRetry', true)) throw error;
      await setTimeout(100);
    }
  }
}

export const restore = (port, operations) =>
  withClients(port, async (clients) => {
    for (const operation of operations) {
      await (operation.kind === 'topic' ? restoreTopic : restoreOffsets)(clients, operation);
    }
  });
