// Bridges between two real brokers, run from the command line, while they and each broker are killed in mid-flow.
import { createInterface } from 'node:readline';
import { createAdmin } from 'jmskit/admin';
import { expect, inject, onTestFinished, test } from 'vitest';
import { TARGETS } from '../brokers/catalog.js';
import { BrokerServer } from '../brokers/server.js';
import { range } from '../support/async.js';
import { spawnCli } from '../support/cli.js';
import { recordingClient, unique } from '../support/clients.js';

const PAIRS = [
  ['hornetq-stomp', 'artemis-amqp', ['at-least-once', 'once-only', 'at-most-once']],
  ...(inject('full')
    ? [
        ['rabbitmq', 'classic-stomp', ['at-least-once', 'at-most-once']],
        ['classic-amqp', 'rabbitmq', ['at-least-once', 'at-most-once']],
        ['artemis-amqp', 'hornetq-stomp', ['at-least-once', 'once-only', 'at-most-once']],
      ]
    : []),
];
const STAGE = 300;
const BATCH = 10;
const eventually = (read) => expect.poll(read, { timeout: 120_000, interval: 10 });

async function start(target) {
  const server = await BrokerServer.start(TARGETS[target].server);
  onTestFinished(() => server.dispose());
  return {
    server,
    url: server.url(target) + (target === 'hornetq-stomp' ? '?nonAtomicTransactions=true&heartbeat=3000' : ''),
  };
}

test.each(PAIRS)('from %s to %s: %j', { timeout: 400_000 }, async (from, to, guarantees) => {
  const [source, target] = await Promise.all([start(from), start(to)]);
  const [producer, consumer] = [source, target].map(({ url }) =>
    recordingClient({ url, reconnect: { maxDelay: 250 } }),
  );
  const lanes = guarantees.map((guarantee) => ({ guarantee, name: unique(), forwarded: 0, bridge: undefined }));
  for (const { url } of [source, target].filter(({ server }) => server.name === 'hornetq')) {
    await using admin = createAdmin({ url });
    for (const { name } of lanes) await admin.createQueue(name);
  }
  const launch = (lane) => {
    const flags = ['--guarantee', lane.guarantee, '--batch-size', `${BATCH}`, '--json'];
    lane.bridge = spawnCli(['bridge', lane.name, ...flags], { BROKER_URL: source.url, BROKER_TARGET_URL: target.url });
    createInterface({ input: lane.bridge.child.stdout }).on('line', () => {
      lane.forwarded++;
    });
  };
  const signalAll = (signal) => lanes.forEach(({ bridge }) => bridge.child.kill(signal));
  const restart = async ({ server }) => {
    await server.kill();
    signalAll('SIGCONT');
    await server.restart();
  };

  let sent = 0;
  async function fill() {
    const numbers = range(STAGE).map((index) => sent + index);
    sent += STAGE;
    await Promise.all(
      lanes.flatMap(({ name }) => numbers.map((n) => producer.template.convertAndSend(name, n, { timeout: 60_000 }))),
    );
  }
  /** Lets each bridge get going on a backlog, and freezes it there until the blow has fallen. */
  async function catchInMidFlow() {
    await fill();
    await Promise.all(
      lanes.map(async (lane) => {
        const goal = lane.forwarded + 3 * BATCH;
        lane.bridge.child.kill('SIGCONT');
        await eventually(() => lane.forwarded >= goal).toBe(true);
        lane.bridge.child.kill('SIGSTOP');
      }),
    );
  }

  lanes.forEach(launch);
  for (const { bridge } of lanes) await eventually(bridge.errors).toContain('Bridging');
  async function restartBridges() {
    signalAll('SIGKILL');
    // HornetQ may keep the messages of a dead consumer until its heartbeat runs out, and a new one would overtake them.
    if (source.server.name === 'hornetq') {
      await using admin = createAdmin({ url: source.url });
      await eventually(async () => (await admin.listQueues()).every(({ consumers }) => consumers === 0)).toBe(true);
    }
    lanes.forEach(launch);
  }
  for (const blow of [restartBridges, () => restart(target), () => restart(source)]) {
    signalAll('SIGSTOP');
    for (const lane of lanes) lane.beforeLastBlow = lane.forwarded;
    await catchInMidFlow();
    await blow();
  }

  for (const lane of lanes) {
    const arrived = [];
    const listener = consumer.listen(lane.name, (n) => void arrived.push(n), { prefetch: 500, groupBy: () => 'all' });
    await listener.start();
    // At most once, any one message may be the one that is lost.
    await eventually(
      async () => arrived.includes('end') || void (await producer.template.convertAndSend(lane.name, 'end')),
    ).toBe(true);
    lane.bridge.child.kill('SIGTERM');
    expect(await lane.bridge.exited).toBe(0);

    const numbers = arrived.filter((n) => n !== 'end');
    const distinct = [...new Set(numbers)];
    console.log(
      `${from} to ${to}, ${lane.guarantee}: ${sent - distinct.length} of ${sent} lost, ${numbers.length - distinct.length} twice`,
    );
    if (lane.guarantee === 'at-most-once') {
      expect(distinct).toEqual(distinct.toSorted((a, b) => a - b));
      // One batch for each blow, and for each freeze that outlasts a heartbeat.
      expect(sent - distinct.length).toBeLessThanOrEqual(6 * BATCH);
      // The crash of a source may undo its last acknowledgements.
      expect(numbers.filter((n, index) => n < lane.beforeLastBlow && numbers.indexOf(n) !== index)).toEqual([]);
    } else expect(lane.guarantee === 'once-only' ? numbers : distinct).toEqual(range(sent));
  }
});
