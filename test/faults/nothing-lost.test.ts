import { setTimeout } from 'node:timers/promises';
import { expect, onTestFailed, test } from 'vitest';
import { gate } from '../support/async.js';
import { recordingClient } from '../support/clients.js';
import { proxyTo } from '../support/proxy.js';
import { targetName } from '../support/target.js';
import { NO_VIOLATIONS, check, evidenceIn } from './checker.js';
import { drainQueues } from './drain.js';
import { schedule } from './schedule.js';
import { isRest, isSoak, ownBroker, watchful } from './setting.js';
import { CLEAN_EXIT, startWorker } from './worker.js';

const seed = Number(process.env.JMSKIT_SEED ?? 1);
const [messages, rounds] = isSoak ? [isRest ? 10_000 : 30_000, 4] : [5_000, 1];
/** How far the producer runs past the next fault, so that the fault meets traffic. */
const LEAD = 200;
// ActiveMQ Classic reports the depth of a queue through Jolokia only.
const broker = ownBroker({ managed: targetName.startsWith('classic') });

const eventually = (read) => expect.poll(read, { timeout: 120_000, interval: 20 });

/** Records what reaches the dead-letter queues and the relay's outputs, past every proxy. */
async function startAuditor(queue, outputs, history) {
  const jms = recordingClient({ url: watchful(broker.url), reconnect: { maxDelay: 250 } });
  const letters = ({ n }) => void history.push({ type: 'deadLettered', n });
  jms.listen(`${queue}.DLQ`, letters);
  jms.listen(outputs, (event) => void history.push(event), { prefetch: 200 });
  await jms.start();
  return jms;
}

test(
  `${messages} messages come through the faults of seed ${seed}, and none is lost`,
  { timeout: 900_000 },
  async () => {
    const { server, capabilities } = broker;
    const queue = await broker.newQueue();
    const outputs = await broker.newQueue();
    const history = [];
    onTestFailed(() => console.error(evidenceIn(history)));
    const auditor = await startAuditor(queue, outputs, history);
    const roles = ['producer', 'consumer', capabilities.transactedReceives === 'native' ? 'relay' : 'batchConsumer'];
    const proxies = await Promise.all(roles.map(() => proxyTo(broker.url)));
    const settings = { queue, outputs, messages, transacts: capabilities.transactions !== 'refused' };
    const start = (index) =>
      startWorker({ ...settings, role: roles[index], url: watchful(proxies[index].url) }, history);
    const workers = roles.map((_role, index) => start(index));
    await Promise.all(workers.map(({ started }) => started));

    const forAll = (change) => proxies.forEach((proxy) => Object.assign(proxy, change));
    const hold = async (time) => {
      const stall = gate();
      forAll({ stall: stall.opened });
      await setTimeout(time);
      stall.open();
    };
    const FAULTS = {
      cut: () => proxies.forEach((proxy) => proxy.cut()),
      cutOne: (roll) => proxies[roll % 3].cut(),
      // The broker goes on working, and nobody hears of it.
      async deafCut() {
        forAll({ dropsResponses: true });
        await setTimeout(200);
        FAULTS.cut();
        forAll({ dropsResponses: false });
      },
      stall: (roll) => hold(1_100 + (roll % 400)),
      blackout: () => hold(7_000),
      async fragment(roll) {
        forAll({ chunkSize: 7 + (roll % 50) });
        await setTimeout(500);
        forAll({ chunkSize: Infinity });
      },
      async killConsumer(roll) {
        const index = 1 + (roll % 2);
        expect(await workers[index].kill()).toEqual({ code: null, signal: 'SIGKILL', errors: '' });
        workers[index] = start(index);
        await workers[index].started;
      },
      async killBroker() {
        await server.kill();
        await server.restart();
      },
    };

    const progress = { read: 0, confirmed: 0, arrived: 0 };
    const advance = () => {
      for (const { type, outcome, numbers } of history.slice(progress.read)) {
        if (outcome === 'confirmed') progress.confirmed += numbers.length;
        else if (type !== 'sent') progress.arrived++;
      }
      progress.read = history.length;
      return progress;
    };
    const faults = schedule(seed, messages, rounds);
    for (const { kind, at, roll } of faults) {
      const { arrived } = advance();
      workers[0].tell(at + LEAD);
      await expect
        .poll(() => advance().confirmed >= at && progress.arrived > arrived, { timeout: 120_000, interval: 2 })
        .toBe(true);
      workers[0].tell(Math.max(at, progress.confirmed) + LEAD);
      await FAULTS[kind](roll);
    }
    workers[0].tell(Infinity);
    await eventually(() => history.some(({ type }) => type === 'finished')).toBe(true);
    // On Kafka the relay has most of its partitions still to do, at a transaction a message.
    await expect.poll(() => check(history).violations, { timeout: 300_000, interval: 250 }).toEqual(NO_VIOLATIONS);

    expect(await Promise.all(workers.map((worker) => worker.close()))).toEqual(workers.map(() => CLEAN_EXIT));
    // What is still on the broker could be a send that was reported as failed.
    await auditor.close();
    await drainQueues(broker, {
      [queue]: ({ n }) => history.push({ type: 'handled', n }),
      [`${queue}.DLQ`]: ({ n }) => history.push({ type: 'deadLettered', n }),
      [outputs]: (event) => history.push(event),
    });
    const { violations, figures } = check(history);
    console.log(
      `${targetName}: ${JSON.stringify({ faults: faults.length, ...figures, lost: violations.lost.length })}`,
    );
    expect(violations).toEqual(NO_VIOLATIONS);
    expect(figures.confirmed).toBeGreaterThanOrEqual(messages);
    expect(figures.deadLettered).toBeGreaterThan(messages / 100 - 10);
  },
);
