// What the recorded build does to fill the outbox, inbox and job tables. tables.test.ts goes on from there.
import { writeFile } from 'node:fs/promises';
import path from 'node:path';
import { SILENT, nextEvent } from './broker.js';
import { messagesOfEveryKind, order } from './messages.js';

/** One key is stored as it is, and the other as a digest. */
export const INBOX_KEYS = ['invoice 7', 'é\0'.repeat(200)];

/** These hold each kind of value that JSON lacks, and a key that has to be escaped. */
export const PARAMETERS = { day: new Date(Date.UTC(2026, 0, 2)), limit: 2n ** 60n, $rate: Infinity };
export const STATE = { checksum: Buffer.from([0, 255]), total: 2n ** 61n };

const PAYMENTS = ['id,amount', '1,10', '2,bad', '3,30', '4,40', '5,50', '6,60', ''].join('\n');

/** The jobs of the sample. Each handler tells `onWork` what it is about to do, which may throw to fail the job. */
export function defineJobs(build, folder, onWork) {
  const { chunkStep, defineJob, fileWriter } = build;
  const inFolder = (name) => path.join(folder, name);
  const skip = { limit: 1, skipOn: (error) => error instanceof RangeError };
  const processor = (step) => (item) => {
    onWork(`${step} ${item.id ?? item}`);
    if (item.amount === 'bad') throw new RangeError('Not an amount');
    return item;
  };
  const prepare = ({ state }) => {
    onWork('prepare');
    Object.assign(state, STATE);
  };
  const exporting = () => [
    build.taskStep('prepare', prepare),
    chunkStep('export', build.csvReader(inFolder('payments.csv')), { size: 2, skip })
      .process(processor('export'))
      .write(fileWriter(inFolder('export.csv'), { columns: ['id', 'amount'] })),
  ];
  const publishing = () =>
    chunkStep('publish', [1, 2, 3, 4], { size: 2 })
      .process(processor('publish'))
      .write(failingAfterWrite(build.destinationWriter('published'), onWork));
  const partitioning = () =>
    build.partitionedStep('regions', {
      partitions: () => ['EU'],
      step: (region) =>
        chunkStep('region', [1, 2, 3, 4], { size: 2 })
          .process(processor(region))
          .write(fileWriter(inFolder(`${region}.jsonl`))),
    });
  return {
    exporting: defineJob('exporting', { steps: exporting }),
    publishing: defineJob('publishing', { steps: publishing }),
    partitioning: defineJob('partitioning', { steps: partitioning }),
  };
}

/** Lets a chunk fail after its messages have been sent, so that a restart sends them again. */
const failingAfterWrite = (writer, onWork) => ({
  async write(items, ...rest) {
    const position = await writer.write(items, ...rest);
    onWork(`sent ${items.join()}`);
    return position;
  },
});

async function fillOutbox(build, pool) {
  await build.migrate(pool);
  const outbox = build.createOutbox();
  const client = await pool.connect();
  try {
    // The embedded broker refuses a send to a temporary queue that does not exist, so the relay parks this message.
    await outbox.send(client, { kind: 'queue', name: 'gone', temporary: true }, order(build));
    const relay = build.createRelay({ database: pool, url: 'memory://', retry: { maxAttempts: 1 }, logger: SILENT });
    const parked = nextEvent(relay, 'parked');
    await relay.start();
    await parked;
    await relay.stop();

    for (const message of messagesOfEveryKind(build, {})) await outbox.send(client, 'orders', message);
    await outbox.send(client, build.topic('news'), order(build));
  } finally {
    client.release();
  }
}

async function fillInbox(build, pool) {
  const inbox = build.createInbox({ database: pool });
  const message = { ...order(build), destination: build.queue('orders') };
  await inbox.once('warehouse', { message }, () => undefined);
  for (const key of INBOX_KEYS) await inbox.once('warehouse', { message, key }, () => undefined);
}

async function failJobs(build, pool, folder) {
  await writeFile(path.join(folder, 'payments.csv'), PAYMENTS);
  const definitions = defineJobs(build, folder, (work) => {
    if (['export 5', 'sent 3,4', 'EU 3'].includes(work)) throw new build.NonRetryableError('The disk is full');
  });
  await using jms = build.createJms({ url: 'memory://', logger: SILENT });
  await using jobs = build.createJobs({ database: pool, jms, events: false, logger: SILENT });
  jobs.work(definitions.partitioning);
  await jms.start();
  const executions = {};
  for (const [name, job] of Object.entries(definitions)) {
    executions[name] = await jobs.launch(job, PARAMETERS);
    await jobs.wait(executions[name]);
  }
  const publishedIds = [];
  for await (const { messageId } of jms.template.browse('published')) publishedIds.push(messageId);
  return { executions, publishedIds };
}

/** Fills the tables and leaves the jobs' files in `folder`. Resolves with the ids that the build gave out. */
export async function fillTables(build, pool, folder) {
  await fillOutbox(build, pool);
  await fillInbox(build, pool);
  return failJobs(build, pool, folder);
}
