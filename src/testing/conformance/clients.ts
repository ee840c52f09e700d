// The layers above the port use a transport in ways that a session alone does not.
import type { ReceivedMessage } from '../../index.js';
import { eventually, like, same } from './checks.js';
import { PATIENT, ascending, bodies, given, range, scenario, unique, type Scenario } from './subject.js';

export const clients: Scenario[] = [
  scenario(
    'concurrent handlers get each message once, and one that keeps failing is dead-lettered',
    async (subject) => {
      const jms = subject.client();
      const name = await subject.queueWith(range(30));
      const handled = [] as number[];
      const handler = (n: number) => {
        if (n === 0) throw new Error('out of stamps');
        handled.push(n);
      };
      jms.listen(name, handler, { concurrency: 4, prefetch: 8, retry: { initialDelay: 1 } });
      await jms.start();
      const failure = { jmskitFailureReason: 'out of stamps', jmskitFailureAttempts: 3, jmskitOrigin: name };
      like(await subject.next(`${name}.DLQ`), { body: { value: '0' }, properties: failure });
      await eventually(() => same(ascending(handled), range(30).slice(1)));
      await jms.close();
      await subject.expectEmpty(name);
    },
  ),

  given(['temporaryDestinations'], 'each of several requests gets its own reply', async (subject) => {
    const jms = subject.client();
    const name = unique();
    jms.listen<number>(name, (n) => -n - 1);
    await jms.start();
    const ask = (n: number) => subject.template.convertSendAndReceive(name, n, PATIENT);
    same(await Promise.all(range(5).map(ask)), [-1, -2, -3, -4, -5]);
  }),

  given(['browsing'], 'a browser shows the messages in order, and leaves them unmarked', async (subject) => {
    const name = await subject.queueWith(['a', 'b']);
    const seen = [] as ReceivedMessage[];
    for await (const message of subject.template.browse(name)) seen.push(message);
    same(bodies(seen), ['a', 'b']);
    like(
      await subject.take(name, 2),
      ['a', 'b'].map((value) => ({ body: { value }, redelivered: false })),
    );
  }),
];
