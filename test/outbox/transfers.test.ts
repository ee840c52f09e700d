// Money goes from one table through outbox, broker and inbox to another, while each part is killed.
import { setTimeout } from 'node:timers/promises';
import { createAdmin } from 'jmskit/admin';
import { createOutbox, migrate } from 'jmskit/outbox';
import pg from 'pg';
import { expect, inject, onTestFinished, test } from 'vitest';
import { TARGETS } from '../brokers/catalog.js';
import { BrokerServer, managementUrlOf } from '../brokers/server.js';
import { CLEAN_EXIT, startWorker } from '../faults/worker.js';
import { range } from '../support/async.js';
import { unique } from '../support/clients.js';
import { seeded } from '../support/random.js';

const connectionString = inject('databaseUrl');
const seed = Number(process.env.JMSKIT_SEED ?? 1);
const TRANSFERS = 5_000;
const ACCOUNTS = 40;
const OPENING = 10_000_000;
const KILLS = ['relay', 'relay', 'relay', 'consumer', 'consumer', 'broker'];

const targets = (inject('full') ? ['artemis-amqp', 'kafka', 'rabbitmq', 'classic-stomp'] : ['artemis-amqp']).filter(
  (target) => connectionString && inject('servers').includes(TARGETS[target].server),
);

const eventually = (read) => expect.poll(read, { timeout: 120_000, interval: 10 });

/** Resolves when the broker holds no message of the queue, neither waiting nor unacknowledged. */
async function untilEmpty(server, target, queue) {
  if (server.name === 'rabbitmq') {
    // RabbitMQ's management API reports a periodic sample, which may show an earlier zero. The queue itself is exact.
    const found = `element(2, rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<"${queue}">>)))`;
    const depth = `rabbit_amqqueue:info(${found}, [messages])`;
    await server.evaluate(
      `(fun Poll() -> case ${depth} of [{messages, 0}] -> ok; _ -> timer:sleep(10), Poll() end end)()`,
    );
    return;
  }
  await using admin = createAdmin({
    url: server.url(target),
    managementUrl: managementUrlOf(server.name, server.ports),
  });
  await eventually(async () => (await admin.describeQueue(queue)).messages).toBe(0);
}

test.skipIf(targets.length === 0).each(targets.length > 0 ? targets : ['a broker'])(
  `${TRANSFERS} transfers over %s balance to the cent, under the kills of seed ${seed}`,
  { timeout: 600_000 },
  async (target) => {
    const random = seeded(seed);
    const schema = `bank_${target.replace('-', '_')}`;
    const queue = unique();
    const history = [];
    const server = await BrokerServer.start(TARGETS[target].server, { managed: target === 'classic-stomp' });
    const pool = new pg.Pool({ connectionString });
    onTestFinished(() => Promise.all([server.dispose(), pool.end()]));
    await migrate(pool, { schema });
    await pool.query(`
      CREATE TABLE ${schema}.payers AS SELECT id, ${OPENING}::bigint AS cents FROM generate_series(0, ${ACCOUNTS - 1}) id;
      CREATE TABLE ${schema}.payees AS SELECT id, 0::bigint AS cents FROM generate_series(0, ${ACCOUNTS - 1}) id;
      CREATE TABLE ${schema}.credits (turn serial, id int, payee int)`);
    const column = async (query) =>
      (await pool.query({ text: query, rowMode: 'array' })).rows.map(([value]) => Number(value));
    const countOf = async (table) => (await column(`SELECT count(*) FROM ${schema}.${table}`))[0];

    const url = `${server.url(target)}?heartbeat=3000${target === 'kafka' ? '&partitions=4' : ''}`;
    const start = (role) =>
      startWorker({ program: 'outbox/bank', role, url, queue, connectionString, schema }, history);
    const workers = { relay: [start('relay'), start('relay')], consumer: [start('consumer')] };
    await Promise.all(
      Object.values(workers)
        .flat()
        .map(({ started }) => started),
    );

    // A tenth more are begun, and rolled back.
    const outbox = createOutbox({ schema });
    const plan = range(TRANSFERS * 1.1).map((id) => ({
      ...{ id, payer: random.below(ACCOUNTS), payee: random.below(ACCOUNTS), cents: 1 + random.below(9_999) },
    }));
    const isKept = ({ id }) => id % 11 !== 10;
    const teller = await pool.connect();
    let done = 0;
    async function transferUpTo(end) {
      for (; done < Math.min(end, plan.length); done++) {
        const transfer = plan[done];
        await teller.query('BEGIN; SET LOCAL synchronous_commit = off');
        await teller.query(`UPDATE ${schema}.payers SET cents = cents - $2 WHERE id = $1`, [
          transfer.payer,
          transfer.cents,
        ]);
        await outbox.convertAndSend(teller, queue, transfer, { groupId: `${transfer.payee}` });
        await teller.query(isKept(transfer) ? 'COMMIT' : 'ROLLBACK');
      }
    }

    const step = plan.length / (KILLS.length + 1);
    for (const [index, victim] of random.shuffle(KILLS).entries()) {
      const at = Math.floor(step * (index + 1)) - random.below(300);
      await transferUpTo(at - 300);
      // So that each kill meets messages on their way.
      await eventually(() => countOf('credits')).toBeGreaterThan(at * 0.9 - 500);
      const transferring = transferUpTo(at);
      const which = random.below(2);
      await setTimeout(20 + random.below(80));
      if (victim === 'broker') await server.kill().then(() => server.restart());
      else {
        const list = workers[victim];
        expect(await list[which % list.length].kill()).toMatchObject({ signal: 'SIGKILL', errors: '' });
        const replacement = start(victim);
        list[which % list.length] = replacement;
        await replacement.started;
      }
      await transferring;
    }
    await transferUpTo(Infinity);
    teller.release();
    await eventually(() => countOf('jmskit_outbox')).toBe(0);
    await eventually(() => countOf('credits')).toBeGreaterThanOrEqual(TRANSFERS);
    // With the outbox empty and the relays gone, nothing more is published. Once the queue is empty too, the inbox has
    // handled every message, duplicates included.
    for (const relay of workers.relay) expect(await relay.close()).toEqual(CLEAN_EXIT);
    await untilEmpty(server, target, queue);
    for (const consumer of workers.consumer) expect(await consumer.close()).toEqual(CLEAN_EXIT);

    const kept = plan.filter(isKept);
    const sums = (side) =>
      range(ACCOUNTS).map((id) => kept.reduce((sum, each) => sum + (each[side] === id ? each.cents : 0), 0));
    expect(await column(`SELECT ${OPENING} - cents FROM ${schema}.payers ORDER BY id`)).toEqual(sums('payer'));
    expect(await column(`SELECT cents FROM ${schema}.payees ORDER BY id`)).toEqual(sums('payee'));
    // Each once, and each payee's in order.
    const inOrder = kept.toSorted((a, b) => a.payee - b.payee).map(({ id }) => id);
    expect(await column(`SELECT id FROM ${schema}.credits ORDER BY payee, turn`)).toEqual(inOrder);
    expect(await countOf('jmskit_outbox_parked')).toBe(0);
    console.log(`${target}: ${kept.length} transfers in ${history.length} deliveries`);
  },
);
