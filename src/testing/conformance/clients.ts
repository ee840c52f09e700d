// The layers above the port use a transport in ways that a session alone does not.
import type { ReceivedMessage } from '../../index.js';
import { assertEqual, assertMatches, eventually } from './assertions.js';
import { LONG_WAIT, ascending, bodies, range, scenario, scenarioNeeding, unique, type Scenario } from './fixture.js';

export const clients: Scenario[] = [
  scenario(
    'concurrent handlers get each message once, and one that keeps failing is dead-lettered',
    async (fixture) => {
      const jms = fixture.client();
      const name = await fixture.queueWith(range(30));
      const handled = [] as number[];
      const handler = (n: number) => {
        if (n === 0) throw new Error('out of stamps');
        handled.push(n);
      };
      jms.listen(name, handler, { concurrency: 4, prefetch: 8, retry: { initialDelay: 1 } });
      await jms.start();
      const failure = { jmskitFailureReason: 'out of stamps', jmskitFailureAttempts: 3, jmskitOrigin: name };
      assertMatches(await fixture.next(`${name}.DLQ`), { body: { value: '0' }, properties: failure });
      await eventually(() => assertEqual(ascending(handled), range(30).slice(1)));
      await jms.close();
      await fixture.expectEmpty(name);
    },
  ),

  scenarioNeeding(['temporaryDestinations'], 'each of several requests gets its own reply', async (fixture) => {
    const jms = fixture.client();
    const name = unique();
    jms.listen<number>(name, (n) => -n - 1);
    await jms.start();
    const ask = (n: number) => fixture.template.convertSendAndReceive(name, n, LONG_WAIT);
    assertEqual(await Promise.all(range(5).map(ask)), [-1, -2, -3, -4, -5]);
  }),

  scenarioNeeding(['browsing'], 'a browser shows the messages in order, and leaves them unmarked', async (fixture) => {
    const name = await fixture.queueWith(['a', 'b']);
    const seen = [] as ReceivedMessage[];
    for await (const message of fixture.template.browse(name)) seen.push(message);
    assertEqual(bodies(seen), ['a', 'b']);
    assertMatches(
      await fixture.take(name, 2),
      ['a', 'b'].map((value) => ({ body: { value }, redelivered: false })),
    );
  }),
];
