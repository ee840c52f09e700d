import { expect, test } from 'vitest';
import { until } from '../../support/async.js';
import { PATIENT, recordingClient } from '../../support/clients.js';
import { targetName } from '../../support/target.js';
import { ownBroker } from '../setting.js';
import { CLEAN_EXIT, startWorker } from '../worker.js';

const broker = ownBroker();

test(
  'a minute of sends to a broker that is down levels off, and none of them arrives later',
  { timeout: 300_000 },
  async () => {
    const queue = await broker.newQueue();
    const history = [];
    const ofType = (type) => history.filter((event) => event.type === type);
    const worker = startWorker({ role: 'flood', url: broker.url, queue, seconds: 60, flags: ['--expose-gc'] }, history);
    await worker.started;
    await broker.server.stop();
    worker.tell('go');
    await expect.poll(() => ofType('finished').length, { timeout: 200_000 }).toBe(1);

    const verdicts = new Set(ofType('sent').map(({ outcome, code }) => `${outcome} ${code}`));
    expect([ofType('sent').length, verdicts]).toEqual([60_000, new Set(['failed LIMIT_EXCEEDED', 'failed TIMEOUT'])]);
    const peak = (from, to) =>
      Math.max(
        ...ofType('memory')
          .slice(from, to)
          .map(({ bytes }) => bytes),
      ) /
      2 ** 20;
    console.log(
      `${targetName}: at most ${Math.round(peak(0, 30))} MiB in the first half, ${Math.round(peak(30))} in the second`,
    );
    // Without a bound it would double.
    expect(peak(30)).toBeLessThan(1.25 * peak(0, 30));

    await broker.server.restart();
    const { template } = recordingClient({ url: broker.url });
    await until(() => history.at(-1).type).toBe('reconnected');
    expect(await worker.close()).toEqual(CLEAN_EXIT);
    await template.convertAndSend(queue, 'the only one');
    expect(await template.receiveAndConvert(queue, PATIENT)).toBe('the only one');
  },
);
