// Direct sends beside the relay, with the same messages. Storing them is outside the relay's time.
import { createJms } from 'jmskit';
import { createOutbox, createRelay, migrate } from 'jmskit/outbox';
import pg from 'pg';
import { expectArrivals, payloadsOf } from '../load.js';

export async function open({ url, database: connectionString, groups, inFlight, queue: schema }) {
  const jms = createJms({ url });
  const database = new pg.Pool({ connectionString });
  await Promise.all([jms.start(), migrate(database, { schema })]);
  const outbox = createOutbox({ schema });
  const relay = createRelay({ database, schema, url });
  const optionsFor = ({ n }) => (groups > 0 ? { groupId: `g${n % groups}` } : {});
  await relay.start();

  async function check({ queue, round, count }) {
    const { arrived, handle } = expectArrivals(round, count);
    const container = jms.listen(queue, handle, { prefetch: inFlight });
    await arrived;
    await container.stop();
  }

  let teller;
  async function store({ queue, round, count, size }) {
    const payload = payloadsOf(round, size);
    teller = await database.connect();
    await teller.query('BEGIN');
    for (let n = 0; n < count; n++) await outbox.convertAndSend(teller, queue, payload(n), optionsFor({ n }));
  }

  /** From the commit until the last row is deleted. */
  async function relayAll({ count }) {
    let left = count;
    let onPublished;
    const emptied = new Promise((resolve) => {
      onPublished = (event) => {
        left -= event.count;
        if (left === 0) resolve();
      };
      relay.on('published', onPublished);
    });
    await teller.query('COMMIT');
    teller.release();
    await emptied;
    relay.off('published', onPublished);
  }

  return {
    send: (queue, payload) => jms.template.convertAndSend(queue, payload, optionsFor(payload)),
    work: { consume: check, store, relay: relayAll, check },
  };
}
