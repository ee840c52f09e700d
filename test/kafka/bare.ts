// The driver's own clients, which act as another application and let tests inspect the broker.
import { Admin, Connection, Producer, describeGroupsV5 } from '@platformatic/kafka';
import { onTestFinished } from 'vitest';
import { decodeAssignment } from '../../transports/kafka/consuming/assignor.js';
import { recordingClient } from '../support/clients.js';
import { ports, url } from '../support/target.js';

export const client = (parameters = '', options = {}, base = url) =>
  recordingClient({ url: `${base}?${parameters}`, ...options });

function open(Client, options) {
  const opened = new Client({ clientId: 'bare', bootstrapBrokers: [`127.0.0.1:${ports.plain}`], ...options });
  onTestFinished(() => (Client === Admin ? opened.close() : opened.close(true)));
  return opened;
}

export const bareAdmin = () => open(Admin);
export const bareProducer = (options) => open(Producer, { retries: 100, retryDelay: 50, ...options });

/** The committed offset of each partition. */
export async function offsetsOf(admin, groupId) {
  const [{ topics }] = await admin.listConsumerGroupOffsets({ groups: [groupId] });
  return topics.flatMap(({ partitions }) => partitions.map(({ committedOffset }) => Number(committedOffset)));
}

/** How many partitions each member of a stable group has. The driver's Admin cannot read what Java's protocol writes. */
export async function sharesOf(groupId) {
  const connection = new Connection('bare');
  await connection.connect('127.0.0.1', ports.plain);
  const { groups } = await describeGroupsV5.api.async(connection, [groupId], false).finally(() => connection.close());
  const count = ({ memberAssignment }) => [...decodeAssignment(memberAssignment).values()].flat().length;
  return groups[0].groupState === 'Stable' ? groups[0].members.map(count).sort() : undefined;
}
