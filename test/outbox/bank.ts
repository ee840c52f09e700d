// The programs that the transfer test runs in child processes, and kills.
import { once } from 'node:events';
import pg from 'pg';
import { createJms } from '../../src/index.js';
import { createInbox, createRelay } from '../../src/outbox/index.js';

const { role, url, queue, connectionString, schema } = JSON.parse(process.argv[2]);
const record = (event) => process.stdout.write(`${JSON.stringify(event)}\n`);
const log = (line) => process.env.JMSKIT_BROKER_LOG && console.error(line);
const database = new pg.Pool({ connectionString });
const logger = { warn: log, error: log };

const ROLES = {
  async relay() {
    const relay = createRelay({ database, schema, url, logger, lease: 1_500, pollInterval: 100, batch: { size: 100 } });
    await relay.start();
    return () => relay.stop();
  },

  /** Credits the payee. The journal has no key, so a second effect would show. */
  async consumer() {
    const jms = createJms({ url, logger, reconnect: { maxDelay: 250 } });
    const credit = createInbox({ database, schema }).handler('credit', async ({ id, payee, cents }, { db }) => {
      await db.query(`UPDATE ${schema}.payees SET cents = cents + $2 WHERE id = $1`, [payee, cents]);
      await db.query(`INSERT INTO ${schema}.credits (id, payee) VALUES ($1, $2)`, [id, payee]);
    });
    const handle = async (transfer, context) => {
      await credit(transfer, context);
      record({ type: 'delivered' });
    };
    jms.listen(queue, handle, { concurrency: 4, prefetch: 50 });
    await jms.start();
    return () => jms.close();
  },
};

const stop = await ROLES[role]();
record({ type: 'started' });
await once(process.stdin.resume(), 'end');
await stop();
await database.end();
