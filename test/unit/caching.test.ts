import { setImmediate } from 'node:timers/promises';
import { CachingConnectionFactory, ConnectionFactory, JmsError, JmsTemplate } from 'jmskit';
import { memory } from 'jmskit/memory';
import { expect, test } from 'vitest';
import { range } from '../support/async.js';
import { closeLater } from '../support/clients.js';

/** A pool on the embedded broker that lists the options of all it opens, whose `onLost` a test can call. */
function watchedPool(options, login) {
  const broker = memory();
  const opened = { connections: [], sessions: [], subscriptions: [], failNextConnect: false };
  const watch = (target, method, list, then = (result) => result) => {
    const original = target[method].bind(target);
    target[method] = async (first, ...rest) => {
      list.push(first);
      return then(await original(first, ...rest));
    };
    return target;
  };
  const connect = async (...args) => {
    if (!opened.failNextConnect) return broker.connect(...args);
    opened.failNextConnect = false;
    throw new Error('down');
  };
  const transport = watch({ connect }, 'connect', opened.connections, (connection) =>
    watch(connection, 'openSession', opened.sessions, (session) => watch(session, 'subscribe', opened.subscriptions)),
  );
  const factory = closeLater(new CachingConnectionFactory(new ConnectionFactory({ transport, ...login }), options));
  return { factory, opened, template: new JmsTemplate(factory) };
}

const LOST = new JmsError('CONNECTION_LOST', 'gone');

test('sends share one connection and one session, one after another or all at once', async () => {
  const { template, opened } = watchedPool();
  for (const n of range(5)) await template.convertAndSend('q', n);
  await Promise.all(range(500).map((n) => template.convertAndSend('q', n)));
  expect([opened.connections.length, opened.sessions.length]).toEqual([1, 1]);
});

test('connections open only while all are in use, up to the bound', async () => {
  const { factory, opened } = watchedPool({ maxConnections: 3 });
  await (await factory.createConnection()).close();
  await (await factory.createConnection()).close();
  expect(opened.connections).toHaveLength(1);
  await Promise.all(range(10).map(() => factory.createConnection()));
  expect(opened.connections).toHaveLength(3);
});

test('only the first connection has the client id, and it serves all who need that', async () => {
  const { factory, opened } = watchedPool({ maxConnections: 3 }, { clientId: 'me' });
  await Promise.all(range(3).map(() => factory.createConnection({ anonymous: true })));
  const owners = await Promise.all(range(3).map(() => factory.createConnection()));
  expect(opened.connections.map(({ clientId }) => clientId)).toEqual(['me', undefined, undefined]);
  expect(owners.map(({ clientId }) => clientId)).toEqual(['me', 'me', 'me']);
});

test('no more idle sessions are kept than the cache size', async () => {
  const { factory, opened } = watchedPool({ sessionCacheSize: 2 });
  for (const expected of [5, 8]) {
    const connection = await factory.createConnection();
    await Promise.all(range(5).map(() => connection.createSession()));
    await connection.close();
    expect(opened.sessions).toHaveLength(expected);
  }
});

test.each([
  [false, 3],
  [true, 1],
])('with cacheConsumers %s, three receives subscribe %i times', async (cacheConsumers, expected) => {
  const { template, opened } = watchedPool({ cacheConsumers });
  for (const n of range(3)) {
    await template.convertAndSend('q', n);
    expect(await template.receiveAndConvert('q')).toBe(n);
  }
  expect(opened.subscriptions).toHaveLength(expected);
});

test.each(['connections', 'sessions', 'subscriptions'])('dead %s are never handed out', async (kind) => {
  const { template, opened } = watchedPool({ cacheConsumers: true });
  await template.receive('q', { timeout: 0 });
  const before = opened[kind].length;
  for (const { onLost } of opened[kind]) onLost(LOST);
  await template.convertAndSend('q', 'x');
  expect(await template.receiveAndConvert('q')).toBe('x');
  expect(opened[kind]).toHaveLength(2 * before);
});

test('a failed connect is not remembered', async () => {
  const { template, opened } = watchedPool();
  opened.failNextConnect = true;
  await expect(template.convertAndSend('q', 1)).rejects.toMatchObject({ code: 'CONNECTION_FAILED', outcome: 'failed' });
  await expect(template.convertAndSend('q', 2)).resolves.toHaveProperty('messageId');
});

test('closing the factory ends what is borrowed', async () => {
  const { factory } = watchedPool();
  const connection = await factory.createConnection();
  const receiving = (await (await connection.createSession()).createConsumer('q')).receive({ timeout: Infinity });
  await factory.close();
  expect([await receiving, await connection.closed, connection.isOpen]).toEqual([undefined, undefined, false]);
  await expect(factory.createConnection()).rejects.toMatchObject({ code: 'CLOSED' });
});

test('a template gives its session back for the next borrower', async () => {
  const { factory, template, opened } = watchedPool({ maxConnections: 1 });
  await template.convertAndSend('q', 1);
  await setImmediate();
  await (await factory.createConnection()).createSession();
  expect([opened.connections.length, opened.sessions.length]).toEqual([1, 1]);
});
