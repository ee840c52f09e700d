// The tools against a queue to which the broker lets nobody send.
import { createBridge } from 'jmskit/bridge';
import { describe, expect, test } from 'vitest';
import { client, sendAll, takeFrom, target } from '../conformance/subject.js';
import { range, until } from '../support/async.js';
import { startCli } from '../support/cli.js';
import { BRIEF, bodies, recordingClient, unique } from '../support/clients.js';
import { url } from '../support/target.js';
import { administrator, isOn, managementUrl } from './subject.js';

// The embedded broker and the REST interface have no permissions.
describe.skipIf(isOn('memory', 'rest'))('a forbidden queue', () => {
  test.each([1, 5])('as the dead-letter queue of a bridge holds up no other message (batches of %i)', async (size) => {
    const jms = client();
    const name = unique();
    const deadLetter = unique('forbidden');
    const other = { url: `memory://${unique()}` };
    const good = range(25).map(String);
    const reports = [];
    await sendAll(jms, name, ['bad', ...good]);
    await using bridge = createBridge({
      source: { ...target, destination: name, deadLetter },
      target: { ...other, destination: name },
      batch: { size },
      transform: (message) => (message.body.value === 'bad' ? Promise.reject(new Error('no stamp')) : message),
    });
    await bridge.on('interrupted', (event) => reports.push(event)).start();
    expect(bodies(await takeFrom(recordingClient(other), name, good.length))).toEqual(good);
    await until(() => reports.at(-1)?.attempt).toBeGreaterThan(1);
    await bridge.stop();
    expect(reports.filter(({ error }) => !error.message.includes(`dead-letter queue '${deadLetter}'`))).toEqual([]);
    expect(reports[0].error.code).toMatch(/NOT_AUTHORIZED|BROKER_REFUSED/);
    expect(bodies(await takeFrom(jms, name, 1))).toEqual(['bad']);
    expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
  });

  test('as the origin of a dead letter keeps no other from being replayed', async () => {
    const jms = client();
    const dlq = unique();
    const open = unique();
    const forbidden = unique('forbidden');
    await administrator().createQueue(open);
    for (const [text, jmskitOrigin] of Object.entries({ bad: forbidden, a: open, b: open })) {
      await jms.template.convertAndSend(dlq, text, { properties: { jmskitOrigin } });
    }
    const env = { BROKER_URL: url, BROKER_MANAGEMENT_URL: managementUrl };
    const { status, err } = await startCli(['dlq', 'replay', dlq], { env }).ended;
    expect(err).toContain(`stay in the queue '${dlq}', and 2 were moved. The queue '${forbidden}' refused message`);
    expect(status).toBe(1);
    expect(bodies(await takeFrom(jms, open, 2))).toEqual(['a', 'b']);
    expect(bodies(await takeFrom(jms, dlq, 1))).toEqual(['bad']);
    expect(await jms.template.receive(dlq, BRIEF)).toBeUndefined();
  });
});
