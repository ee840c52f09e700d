// Restores a dump of the tables of format version 1 on PostgreSQL, and goes on with the current build.
import { readFileSync } from 'node:fs';
import { mkdtemp, readFile, readdir, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { createJms } from 'jmskit';
import { createTestBroker } from 'jmskit/testing';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { collect, until } from '../../support/async.js';
import { loadBuild } from '../build.js';
import { contentOf, messagesOfEveryKind, order } from './messages.js';
import { INBOX_KEYS, PARAMETERS, STATE, defineJobs } from './tables.js';

const build = await loadBuild(inject('compiled'));
const readSample = (name) => readFileSync(path.join(import.meta.dirname, 'samples', name), 'utf8');
const { executions, publishedIds, files } = JSON.parse(readSample('jobs.json'));
let database;

async function runScript(connectionString, script) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  await client.query(script).finally(() => client.end());
}

/** The sample's jobs, with their files in a new folder. `work` lists what their handlers go on to do. */
async function openJobs() {
  const folder = await mkdtemp(path.join(tmpdir(), 'jmskit-samples-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  for (const [name, text] of Object.entries(files)) await writeFile(path.join(folder, name), text);
  const work = [];
  const definitions = defineJobs(build, folder, (each) => work.push(each));
  const broker = createTestBroker();
  const jms = createJms({ transport: broker });
  const jobs = build.createJobs({ database, jms, jobs: Object.values(definitions), events: false });
  onTestFinished(() => jobs.close().then(() => jms.close()));
  jobs.work(definitions.partitioning);
  await jms.start();
  const restart = async (name) => jobs.wait(await jobs.restart(executions[name]));
  return { jobs, definitions, broker, work, folder, restart };
}

describe.runIf(inject('hasPostgres'))('what format version 1 left in the database', () => {
  beforeAll(async () => {
    const url = inject('databaseUrl').replace(/\w+$/, 'format_v1');
    await runScript(inject('databaseUrl'), 'CREATE DATABASE format_v1');
    await runScript(url, readSample('tables.sql'));
    database = new pg.Pool({ connectionString: url });
    await build.migrate(database);
  });
  afterAll(() => database?.end());

  test('a relay publishes the outbox whole, and lists the parked message', async () => {
    const broker = createTestBroker();
    await using relay = build.createRelay({ database, transport: broker });
    const parked = await relay.listParked();
    expect(parked).toMatchObject([{ destination: { kind: 'queue', name: 'gone', temporary: true }, attempts: 1 }]);
    expect(contentOf(parked[0].message)).toEqual(contentOf(order(build)));

    // A new message of the group has to wait behind the stored ones, so it needs their lane and their group key.
    const later = build.textMessage('later', { messageId: 'ID:later', groupId: 'customer 7', timestamp: 1 });
    const client = await database.connect();
    await build
      .createOutbox()
      .send(client, 'orders', later)
      .finally(() => client.release());
    const groups = await database.query(
      'SELECT DISTINCT lane, group_key FROM jmskit_outbox WHERE group_key IS NOT NULL',
    );
    expect(groups.rows).toHaveLength(1);

    const stored = [...messagesOfEveryKind(build, {}), later].map(contentOf);
    await relay.start();
    await until(() => broker.sent().length).toBe(stored.length + 1);
    const published = broker.sent('orders').map(contentOf);
    const ofGroup = (messages, groupId) => messages.filter((message) => message.groupId === groupId);
    for (const groupId of ['customer 7', undefined])
      expect(ofGroup(published, groupId)).toEqual(ofGroup(stored, groupId));
    expect(broker.sent(build.topic('news')).map(contentOf)).toEqual([contentOf(order(build))]);
  });

  test('an inbox knows the messages and keys that it has handled', async () => {
    const inbox = build.createInbox({ database, retention: Infinity });
    const message = { ...order(build), destination: build.queue('orders') };
    const once = (context) => inbox.once('warehouse', { message, ...context }, () => 'handled');
    expect(await once({})).toBeUndefined();
    for (const key of INBOX_KEYS) expect(await once({ key })).toBeUndefined();
    expect(await once({ key: 'invoice 8' })).toBe('handled');
  });

  test('a failed execution is described, and goes on from its checkpoint and its draft file', async () => {
    const { jobs, definitions, work, folder } = await openJobs();
    expect(await jobs.describeExecution(executions.exporting)).toMatchObject({
      job: 'exporting',
      parameters: PARAMETERS,
      status: 'failed',
      failure: expect.stringContaining('The disk is full'),
      steps: [
        { name: 'prepare', status: 'completed', state: STATE },
        { name: 'export', status: 'failed', counts: { read: 4, written: 3, skipped: 1, chunks: 2 } },
      ],
    });
    expect(await collect(jobs.listSkipped(executions.exporting))).toMatchObject([
      { step: 'export', phase: 'process', item: { id: '2', amount: 'bad' }, line: 3 },
    ]);

    // A launch finds the instance by the digest of its parameters, and restarts it.
    const execution = await jobs.wait(await jobs.launch(definitions.exporting, PARAMETERS));
    expect([execution.status, work]).toEqual(['completed', ['export 5', 'export 6']]);
    expect(await readFile(path.join(folder, 'export.csv'), 'utf8')).toBe('id,amount\n1,10\n3,30\n4,40\n5,50\n6,60\n');
    expect((await readdir(folder)).filter((name) => name.startsWith('export.csv.'))).toEqual([]);
  });

  test('a chunk that is sent again has the message ids that it had', async () => {
    const { broker, restart } = await openJobs();
    expect((await restart('publishing')).status).toBe('completed');
    expect(broker.sent('published').map(({ messageId }) => messageId)).toEqual(publishedIds.slice(2));
  });

  test('a partition goes on from its checkpoint', async () => {
    const { work, folder, restart } = await openJobs();
    expect([(await restart('partitioning')).status, work]).toEqual(['completed', ['EU 3', 'EU 4']]);
    expect(await readFile(path.join(folder, 'EU.jsonl'), 'utf8')).toBe('1\n2\n3\n4\n');
  });
});
