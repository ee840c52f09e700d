import { JmsError, topic, type Connection } from '../../index.js';
import { ignore, notFound } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import type { Management, QueueInfo } from '../../transport/management.js';
import { ARTEMIS_NAME_SYNTAX, refuseSyntax } from '../../transport/names.js';
import { parseJson, toJson, type Caller, type ManagementDialect } from '../management-channel.js';
import { BY_SCANNING } from '../refusals.js';
import { coreManagement, filterOf, notificationIn, summariesIn, type Row } from './core.js';

const PAGE_SIZE = 500;

export const ARTEMIS: ManagementDialect = {
  prefix: '_AMQ_',
  address: 'activemq.management',
  openReplies: async (session, _post, call) =>
    session.createConsumer(await session.createTemporaryQueue(call), { prefetch: 1, ...call }),
};

const isSet = (value: unknown) => String(value) === 'true';
const isQueue = (row: Row) => row.routingType === 'ANYCAST';

const infoOf = (row: Row): QueueInfo => ({
  name: String(row.name),
  messages: Number(row.messageCount),
  consumers: Number(row.consumerCount),
  enqueued: Number(row.messagesAdded),
  acknowledged: Number(row.messagesAcked),
  expired: Number(row.messagesExpired),
  deadLettered: Number(row.messagesKilled),
  paused: isSet(row.paused),
});

const waitingIn = (row: Row) => Number(row.messageCount) - Number(row.deliveringCount) - Number(row.scheduledCount);

/** Its own operation for a new priority leaves a message in its place, so that is done by sending it again. */
export function artemisManagement(connection: Connection, caller: Caller): Partial<Management> {
  const { invoke, read } = caller;

  async function list(operation: string, field = '', value = ''): Promise<Row[]> {
    const filter = toJson({ field, operation: field && 'EQUALS', value });
    const rows = [] as Row[];
    for (let page = 1; rows.length === (page - 1) * PAGE_SIZE; page++) {
      rows.push(...(parseJson(await invoke('broker', operation, filter, page, PAGE_SIZE)) as { data: Row[] }).data);
    }
    return rows;
  }
  const rowOf = async (queue: string) =>
    (await list('listQueues', 'name', queue))[0] ?? notFound(`queue ${quote(queue)}`);
  const settingsOf = async (queue: string) => {
    const address = String((await rowOf(queue)).address);
    return { address, settings: parseJson(await invoke('broker', 'getAddressSettingsAsJSON', address)) as Row };
  };
  const isTopic = (address: Row) => String(address.routingTypes).includes('MULTICAST');
  async function queuesOnTopic(name: string): Promise<Row[]> {
    if (!(await list('listAddresses', 'name', name)).some(isTopic)) notFound(`topic ${quote(name)}`);
    return list('listQueues', 'address', name);
  }
  const subscriptionsTo = async (name: string) => (await queuesOnTopic(name)).filter((row) => !isQueue(row));

  async function create(name: string): Promise<void> {
    refuseSyntax({ kind: 'queue', name }, ARTEMIS_NAME_SYNTAX, connection.broker);
    const configuration = {
      name,
      address: name,
      'routing-type': 'ANYCAST',
      durable: true,
      'auto-create-address': true,
    };
    await invoke('broker', 'createQueue', toJson(configuration), true);
  }

  /** The new settings replace those of the address, so they start from what it has. */
  async function redirect(queue: string, target: string, changes: Row): Promise<void> {
    const { address, settings } = await settingsOf(queue);
    await create(target);
    await invoke('broker', 'addAddressSettings', address, toJson({ ...settings, ...changes }));
  }

  /** The broker counts and lists among the first messages only, and does not say so. */
  async function refuseIfDeep(queue: string): Promise<void> {
    const seen = Number((await settingsOf(queue)).settings.managementBrowsePageSize ?? 200);
    if (waitingIn(await rowOf(queue)) <= seen) return;
    const problem = `Artemis looks at only the first ${seen} messages of ${quote(queue)} (management-browse-page-size).`;
    throw new JmsError('LIMIT_EXCEEDED', `${problem} Use an amqp10:// URL. ${BY_SCANNING}`);
  }

  const withoutBrowser: Partial<Management> = {
    async countMessages(queue, selector) {
      if (selector === undefined) return waitingIn(await rowOf(queue));
      await refuseIfDeep(queue);
      return Number(await invoke(`queue.${queue}`, 'countMessages', filterOf(connection, selector)));
    },
    async listMessages(queue, selector, limit) {
      const found = summariesIn(
        await invoke(`queue.${queue}`, 'listMessagesAsJSON', filterOf(connection, selector)),
        limit,
      );
      if (found.length < limit) await refuseIfDeep(queue);
      return found;
    },
  };

  return {
    ...coreManagement(connection, caller, {
      coreName: (queue) => queue,
      resourceOf: (queue) => `queue.${queue}`,
      create,
      async keepsDeadLetters(queue) {
        const { deadLetterAddress, autoCreateDeadLetterResources } = (await settingsOf(queue)).settings;
        if (typeof deadLetterAddress !== 'string' || deadLetterAddress === '') return false;
        return (
          isSet(autoCreateDeadLetterResources) || (await list('listQueues', 'address', deadLetterAddress)).length > 0
        );
      },
    }),
    ...(connection.capabilities.browsing === 'refused' && withoutBrowser),

    listQueues: async () =>
      (await list('listQueues'))
        .filter((row) => isQueue(row) && !isSet(row.temporary) && !isSet(row.internalQueue))
        .map(infoOf),
    describeQueue: async (queue) => infoOf(await rowOf(queue)),
    deleteQueue: (queue) => invoke('broker', 'destroyQueue', queue, true, true).then(ignore),

    listTopics: async () =>
      (await list('listAddresses'))
        .filter((row) => isTopic(row) && !isSet(row.temporary) && !isSet(row.internal))
        .map(({ name }) => String(name))
        .filter((name) => !/^activemq\.notifications$|^jmskit\.temp\./.test(name)),
    async createTopic(name) {
      refuseSyntax(topic(name), ARTEMIS_NAME_SYNTAX, connection.broker);
      const [known] = await list('listAddresses', 'name', name);
      if (known === undefined) await invoke('broker', 'createAddress', name, 'MULTICAST');
      else if (!isTopic(known)) await invoke('broker', 'updateAddress', name, 'ANYCAST,MULTICAST');
    },
    async deleteTopic(name) {
      const rows = await queuesOnTopic(name);
      if (!rows.some(isQueue)) return invoke('broker', 'deleteAddress', name, true).then(ignore);
      // A queue shares the address, and stays.
      for (const row of rows) if (!isQueue(row)) await invoke('broker', 'destroyQueue', row.name, true, false);
      await invoke('broker', 'updateAddress', name, 'ANYCAST');
    },

    setDeadLetterAddress: (queue, target) =>
      redirect(queue, target, { deadLetterAddress: target, autoCreateDeadLetterResources: false }),
    setExpiryAddress: (queue, target) =>
      redirect(queue, target, { expiryAddress: target, autoCreateExpiryResources: false }),

    listSubscriptions: async (name) =>
      (await subscriptionsTo(name)).map((row) => {
        const { name: id, messages, consumers } = infoOf(row);
        return { id, durable: isSet(row.durable), messages, consumers };
      }),
    async dropSubscription(name, id) {
      if (!(await subscriptionsTo(name)).some((row) => row.name === id)) notFound(`subscription ${quote(id)}`);
      await invoke('broker', 'destroyQueue', id, true, false);
    },

    listConnections: async () =>
      (await list('listConnections')).map((row) => ({
        id: String(row.connectionID),
        address: String(row.remoteAddress),
        clientId: String(row.clientID) || undefined,
        user: String(row.users) || undefined,
      })),
    async closeConnection(id) {
      if (!(await invoke('broker', 'closeConnectionWithID', id))) notFound(`connection ${quote(id)}`);
    },
    notifications: async () => ({
      destination: topic(String(await read('broker', 'managementNotificationAddress'))),
      read: ({ properties }) => notificationIn(properties),
    }),
  };
}
