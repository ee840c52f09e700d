// `npm run bench [parts]`: starts the brokers, prints the tables of docs/performance.md, and draws its chart.
import { writeFile } from 'node:fs/promises';
import { startPostgres } from '../test/brokers/postgres.js';
import { BrokerServer } from '../test/brokers/server.js';
import { ARENAS, REST_ARENAS } from './arenas.js';
import { importPayments } from './batch.js';
import { chartOf } from './chart.js';
import { memoryWithBacklog, timeWithCrowds, timeWithDepth } from './growth.js';
import { race } from './race.js';
import { batchTable, growthTable, latencyTable, outboxTable, profileTable, throughputTable } from './tables.js';

const PLAN = { rounds: 9, warmUp: 3 };
const CHART = new URL('../docs/performance.svg', import.meta.url);

const GROUPINGS = { 'no groups': 0, '1,000 groups': 1_000, 'one group': 1 };

const sendAndConsume = (count, inFlight) => ({ send: { count, inFlight }, consume: { count } });

/** Each race gets a new broker, whose journal and heap no earlier one has filled. */
async function inEach(arenas, work) {
  for (const { title, server: name, setUp } of arenas) {
    const server = await BrokerServer.start(name, { fullSpeed: true });
    try {
      await work(title, await setUp(server));
    } finally {
      await server.dispose();
    }
  }
}

const PARTS = {
  async throughput(arenas) {
    const groups = [];
    await inEach(arenas, async (title, { contenders, others, prepare }) => {
      const results = await race({
        ...PLAN,
        prepare,
        contenders: [...contenders, ...others],
        steps: sendAndConsume(20_000),
      });
      console.log(throughputTable(`${title}, 1 KiB`, results));
      groups.push({ title, results: results.slice(0, contenders.length) });
    });
    if (groups.length === Object.keys(ARENAS).length) await writeFile(CHART, chartOf(groups));
  },

  sizes: (arenas) =>
    inEach(arenas, async (title, { contenders, prepare }) => {
      const run = (size, steps) => race({ ...PLAN, prepare, contenders, size, steps });
      console.log(throughputTable(`${title}, 100 bytes`, await run(100, sendAndConsume(20_000))));
      console.log(throughputTable(`${title}, 1 MB`, await run(1_000_000, sendAndConsume(100, 20))));
    }),

  latency: (arenas) =>
    inEach(arenas, async (title, { contenders, prepare }) => {
      const steps = { ...sendAndConsume(1_000, 1), request: { count: 1_000, suffix: '.requests' } };
      console.log(latencyTable(`${title}, one at a time`, await race({ ...PLAN, prepare, contenders, steps })));
    }),

  rest: () =>
    inEach(REST_ARENAS, async (title, { contenders, prepare }) => {
      console.log(throughputTable(title, await race({ ...PLAN, prepare, contenders, steps: sendAndConsume(500) })));
    }),

  async outbox(arenas) {
    const postgres = await startPostgres();
    const results = [];
    try {
      await inEach(arenas, async (title, { url, prepare }) => {
        const contenders = Object.entries(GROUPINGS).map(([name, groups]) => {
          return { name: `${title}, ${name}`, module: 'contenders/outbox.js', url, database: postgres.url, groups };
        });
        const task = { count: 20_000 };
        results.push(
          ...(await race({
            ...PLAN,
            prepare,
            contenders,
            steps: { send: task, consume: task, store: task, relay: task, check: task },
          })),
        );
      });
    } finally {
      await postgres.dispose();
    }
    console.log(outboxTable(results));
  },

  async batch() {
    const postgres = await startPostgres();
    const { rates, growth } = await importPayments(postgres.url, PLAN).finally(postgres.dispose);
    console.log(batchTable(rates));
    console.log(growthTable('Batch', growth));
  },

  async growth(arenas) {
    await inEach(arenas, async (title, { url }) => {
      console.log(growthTable(title, [...(await memoryWithBacklog(url)), ...(await timeWithCrowds(url, PLAN))]));
    });
    console.log(
      growthTable('Embedded', [...(await timeWithCrowds('memory://', PLAN)), ...(await timeWithDepth(PLAN))]),
    );
  },

  async profile(arenas) {
    const results = [];
    const profileWith =
      (count) =>
      async (title, { contenders: [jmskit], prepare }) => {
        const contenders = [{ ...jmskit, isProfiled: true }];
        const steps = sendAndConsume(count);
        const [result] = await race({ ...PLAN, prepare, contenders, steps });
        for (const step of Object.keys(steps)) results.push({ title: `${title}: ${step}`, ...result[step] });
      };
    await inEach(arenas, profileWith(20_000));
    await inEach(REST_ARENAS.slice(0, 1), profileWith(500));
    console.log(profileTable(results));
  },
};

/** The entries that the arguments name, or all of them. */
function chosenFrom(entries) {
  const named = Object.keys(entries).filter((name) => process.argv.includes(name));
  return (named.length > 0 ? named : Object.keys(entries)).map((name) => entries[name]);
}

const known = [...Object.keys(PARTS), ...Object.keys(ARENAS)];
const unknown = process.argv.slice(2).find((name) => !known.includes(name));
if (unknown === undefined) for (const part of chosenFrom(PARTS)) await part(chosenFrom(ARENAS));
else {
  console.error(`The benchmark has no part ${JSON.stringify(unknown)}. Choose from ${known.join(', ')}.`);
  process.exitCode = 2;
}
