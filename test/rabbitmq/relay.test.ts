// An outage of the broker uses up none of a row's attempts.
import { PGlite } from '@electric-sql/pglite';
import { createOutbox, createRelay, migrate } from 'jmskit/outbox';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/async.js';
import { bodies, take, unique } from '../support/clients.js';
import { proxyTo } from '../support/proxy.js';
import { url } from '../support/target.js';
import { bareChannel, client, createUser, declareQueue, manage } from './bare.js';

const database = new PGlite();
afterAll(() => database.close());

const TEXTS = ['first of the group', 'second of the group'];

async function relayed(options) {
  const schema = unique();
  const name = await declareQueue(await bareChannel());
  await migrate(database, { schema });
  for (const text of TEXTS) await createOutbox({ schema }).convertAndSend(database, name, text, { groupId: 'g' });
  const retry = { maxAttempts: 1, initialDelay: 1 };
  const relay = createRelay({ database, schema, provision: 'none', retry, pollInterval: 50, ...options });
  const interruptions = [];
  onTestFinished(() => relay.stop());
  await relay.on('interrupted', ({ error }) => interruptions.push(error.code)).start();
  const { template } = client({}, { provision: 'none' });
  return { relay, interruptions, received: async () => bodies(await take((call) => template.receive(name, call), 2)) };
}

test('a missing permission parks nothing, and the group goes on in order once it is granted', async () => {
  const login = await createUser({});
  const { relay, interruptions, received } = await relayed({ url, ...login });
  await until(() => interruptions.filter((code) => code === 'NOT_AUTHORIZED').length).toBeGreaterThanOrEqual(3);
  await manage('PUT', `permissions/%2F/${login.username}`, { configure: '^$', write: '.*', read: '^$' });
  expect([await received(), await relay.listParked()]).toEqual([TEXTS, []]);
});

test('neither does a link that is cut at each send', async () => {
  const proxy = await proxyTo(url);
  const BASIC_PUBLISH = Buffer.of(0, 60, 0, 40);
  let cuts = 0;
  proxy.onRequest = (chunk) => {
    proxy.dropsRequests = cuts < 6 && chunk.includes(BASIC_PUBLISH);
    if (!proxy.dropsRequests) return;
    cuts++;
    proxy.cut();
  };
  const { relay, received } = await relayed({ url: proxy.url, provision: 'plain' });
  expect([await received(), cuts, await relay.listParked()]).toEqual([TEXTS, 6, []]);
});
