import { JmsListener, Transactional, queue, textMessage } from 'jmskit';
import { describe, expect } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, bodies, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { capabilities, client, sendAll, takeFrom, testWith } from './subject.js';

const testSending = (title, body) => testWith('transactions', title, body);
const testReceiving = (title, body) => testWith(['transactions', 'transactedReceives'], title, body);
const NO = new Error('no');
const QUICK_RETRY = { maxAttempts: 3, initialDelay: 1 };

/** Swallows the test's own error, and no other. */
const unlessNo = (error) => (error === NO ? undefined : Promise.reject(error));

async function expectOnly(name, texts) {
  const jms = client();
  expect(bodies(await takeFrom(jms, name, texts.length))).toEqual(texts);
  expect(await jms.template.receive(name, BRIEF)).toBeUndefined();
}

describe('jms.transaction', () => {
  testReceiving('a rollback brings the input back and hides the output, and a commit does both', async () => {
    const jms = client();
    const input = unique();
    const output = unique();
    await sendAll(jms, input, ['a', 'b']);
    const relay = async () => {
      const texts = [
        await jms.template.receiveAndConvert(input, PATIENT),
        await jms.template.receiveAndConvert(input, PATIENT),
      ];
      await new Promise((resolve) => setTimeout(resolve, 1));
      await jms.template.destination(output).convertAndSend(texts.join());
      return texts;
    };
    await jms.transaction(() => relay().then(() => Promise.reject(NO))).catch(unlessNo);
    expect(await jms.transaction(relay)).toEqual(['a', 'b']);
    await jms.close();
    await Promise.all([expectOnly(input, []), expectOnly(output, ['a,b'])]);
  });

  testSending('a nested call joins, unless it asks for a new one', async () => {
    const jms = client();
    const name = unique();
    const send = (text) => () => jms.template.convertAndSend(name, text);
    const outer = async () => {
      await jms.transaction(send('joined'));
      await jms.template.execute((session) => session.createProducer(name).send(textMessage('executed')));
      await jms.transaction(send('own'), { propagation: 'new' });
      await client().template.convertAndSend(name, 'another client');
      throw NO;
    };
    await jms.transaction(outer).catch(unlessNo);
    await expectOnly(name, ['own', 'another client']);
  });

  testSending('concurrent ones never share a session', async () => {
    const jms = client();
    const name = unique();
    const all = gate();
    const sent = [];
    const work = async (n) => {
      await jms.template.convertAndSend(name, n);
      if (sent.push(n) === 8) all.open();
      await all.opened;
      if (n % 2) throw NO;
    };
    await Promise.all(range(8).map((n) => jms.transaction(() => work(n)).catch(unlessNo)));
    expect(bodies(await takeFrom(jms, name, 4)).sort()).toEqual(['0', '2', '4', '6']);
    await expectOnly(name, []);
  });

  testSending('a request in one is sent at once, so that it gets its reply', async () => {
    const jms = client(capabilities.temporaryDestinations === 'refused' ? { replyQueue: unique() } : {});
    const name = unique();
    jms.listen(name, (n) => n + 1);
    await jms.start();
    expect(await jms.transaction(() => jms.template.convertSendAndReceive(name, 1))).toBe(2);
  });

  testReceiving(
    'a message that cannot be converted is dead-lettered with the commit, and the next is taken',
    async () => {
      const jms = client();
      const numbers = queue(unique(), { schema: z.number() });
      await sendAll(jms, numbers.name, ['poison', 7]);
      expect(await jms.transaction(() => jms.template.receiveAndConvert(numbers, PATIENT))).toBe(7);
      expect(jms.events.deadLetter).toHaveLength(1);
      await jms.close();
      await Promise.all([expectOnly(numbers, []), expectOnly(`${numbers.name}.DLQ`, ['poison'])]);
    },
  );
});

testSending('@Transactional commits a method that resolves, and rolls back one that rejects', async () => {
  const jms = client();
  const name = unique();
  class Desk {
    template = jms.template;
    @Transactional()
    async post(text) {
      await this.template.convertAndSend(name, text);
      if (text === 'dropped') throw NO;
      return text;
    }
  }
  await new Desk().post('dropped').catch(unlessNo);
  expect(await new Desk().post('kept')).toBe('kept');
  await expectOnly(name, ['kept']);
});

describe('a transacted listener', () => {
  testReceiving('publishes what its last attempt sent, and its reply, once', async () => {
    const jms = client();
    const input = unique();
    const output = unique();
    class Relay {
      @JmsListener(input, { transacted: true, retry: QUICK_RETRY, sendTo: output })
      @Transactional()
      async relay(text, { attempt }) {
        await jms.template.convertAndSend(output, `${text}${attempt}`);
        if (text === 'a' && attempt < 3) throw NO;
        return `${text} done`;
      }
    }
    jms.register(new Relay());
    await jms.start();
    await sendAll(jms, input, ['a', 'b']);
    await expectOnly(output, ['a3', 'a done', 'b1', 'b done']);
    await jms.close();
    await expectOnly(input, []);
  });

  testReceiving('dead-letters a message without anything that its handler sent or received', async () => {
    const jms = client();
    const input = unique();
    const side = unique();
    const output = unique();
    const handler = async () => {
      await jms.template.convertAndSend(output, await jms.template.receiveAndConvert(side, PATIENT));
      throw NO;
    };
    jms.listen(input, handler, { transacted: true, retry: QUICK_RETRY });
    await jms.start();
    for (const name of [side, input]) await jms.template.convertAndSend(name, 'x');
    await until(() => jms.events.deadLetter).toMatchObject([{ attempts: 3, error: NO }]);
    await jms.close();
    await Promise.all([
      expectOnly(`${input}.DLQ`, ['x']),
      expectOnly(side, ['x']),
      expectOnly(input, []),
      expectOnly(output, []),
    ]);
  });

  // Kafka's own suite has this case, with a partition for each.
  if (traits.spreadsMessages)
    testReceiving('runs transactions side by side, and one that fails takes no other along', async () => {
      const jms = client();
      const input = unique();
      const output = unique();
      const full = gate();
      let running = 0;
      let peak = 0;
      const handler = async (n, { attempt }) => {
        running++;
        peak = Math.max(peak, running);
        if (running === 3) full.open();
        await jms.template.convertAndSend(output, n);
        await full.opened;
        running--;
        if (n % 3 === 0 && attempt === 1) throw NO;
      };
      jms.listen(input, handler, { transacted: true, concurrency: 3, prefetch: 3, retry: QUICK_RETRY });
      await jms.start();
      await sendAll(jms, input, range(15));
      expect(
        bodies(await takeFrom(jms, output, 15))
          .map(Number)
          .sort(numerically),
      ).toEqual(range(15));
      await jms.close();
      await Promise.all([expectOnly(input, []), expectOnly(output, [])]);
      expect(peak).toBe(3);
    });

  testReceiving('that is stopped in mid-handler publishes nothing, and gives the message back', async () => {
    const jms = client();
    const input = unique();
    const output = unique();
    const sent = gate();
    const late = gate();
    const handler = async () => {
      await jms.template.convertAndSend(output, 'early');
      const resumed = gate();
      sent.open(resumed.open);
      await resumed.opened;
      late.open(await failureOf(jms.template.convertAndSend(output, 'late')));
    };
    const container = jms.listen(input, handler, { transacted: true });
    await jms.start();
    await jms.template.convertAndSend(input, 'x');
    const resume = await sent.opened;
    await container.stop({ timeout: 50 });
    resume();
    expect(await late.opened).toMatchObject({ outcome: 'failed' });
    await Promise.all([expectOnly(input, ['x']), expectOnly(output, [])]);
  });
});
