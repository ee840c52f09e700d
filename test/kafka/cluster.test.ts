// Three brokers, which only `npm run test:full` starts.
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { BrokerServer } from '../brokers/server.js';
import { range, until } from '../support/async.js';
import { unique } from '../support/clients.js';
import { client } from './bare.js';

test(
  'while brokers are killed in turn, sends and transactions are stored once and in order',
  { timeout: 400_000 },
  async () => {
    const servers = [await BrokerServer.start('kafka', { replicas: 3 })];
    onTestFinished(() => Promise.all(servers.map((server) => server.dispose())));
    for (const node of [2, 3])
      servers.push(await BrokerServer.start('kafka', { replicas: 3, node, leader: servers[0].ports.controller }));
    // The first node is the controller, so it is never killed.
    const jms = client('partitions=6', { defaults: { send: { timeout: 60_000 } } }, servers[1].url());
    const input = unique();
    const output = unique();
    const seen = [];
    const relay = (numbers) =>
      Promise.all(numbers.map((n) => jms.template.convertAndSend(output, n, { groupId: `${n % 12}` }))).then(
        () => undefined,
      );
    jms.listen(input, relay, { transacted: true, concurrency: 2, batch: { size: 20, maxWait: 10 } });
    jms.listen(output, (n) => void seen.push(n), { concurrency: 4 });
    await jms.start();

    let sent = 0;
    let isSending = true;
    const sending = (async () => {
      for (; isSending; await setTimeout(10)) {
        const first = sent;
        sent += 12;
        await Promise.all(
          range(12).map((key) => jms.template.convertAndSend(input, first + key, { groupId: `${key}` })),
        );
      }
    })();
    const progress = () => expect.poll(() => seen.length, { timeout: 60_000 }).toBeGreaterThan(sent + 200);
    for (const server of servers.slice(1)) {
      await progress();
      await server.kill();
      await progress();
      await server.restart();
    }
    await progress();
    isSending = false;
    await sending;
    await until(() => seen.length).toBeGreaterThanOrEqual(sent);
    const byKey = (numbers) => range(12).map((key) => numbers.filter((n) => n % 12 === key));
    expect(byKey(seen)).toEqual(byKey(range(sent)));
    expect(jms.events.disconnected).toEqual([]);
    console.log(`kafka cluster: ${sent} messages, ${jms.events.listenerError.length} listener errors`);
  },
);
