import { JmsListener, asDouble, emptyMessage, queue, textMessage, topic } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, numerically, range, until } from '../support/async.js';
import { BRIEF, PATIENT, bodies, unique } from '../support/clients.js';
import { traits } from '../support/traits.js';
import { broker, client, listening, sendAll, takeFrom, testWith, numbersIn } from './subject.js';

const QUICK_RETRY = { retry: { maxAttempts: 3, initialDelay: 1 } };

const fail = () => {
  throw new Error('out of stamps');
};

/** A handler that records its payloads and then waits to be let go. */
function blocking() {
  const started = [];
  const release = gate();
  const handler = (payload) => {
    started.push(payload);
    return release.opened;
  };
  return { started, release: release.open, handler };
}

test('a decorated method gets typed mail', async () => {
  const mails = queue(unique(), { schema: z.object({ mailId: z.string() }) });
  class BackOffice {
    seen = [];
    @JmsListener(mails, { concurrency: 4 })
    async display(mail, { message, attempt }) {
      this.seen.push([mail, message.messageId, attempt]);
    }
  }
  const jms = client();
  const office = new BackOffice();
  jms.register(office);
  await jms.start();
  const { messageId } = await jms.template.convertAndSend(mails, { mailId: '1234' });
  await until(() => office.seen).toEqual([[{ mailId: '1234' }, messageId, 1]]);
  await jms.close();
  expect(await client().template.receive(mails, BRIEF)).toBeUndefined();
});

test('a listener added to a started client hears what is published straight after', async () => {
  const jms = client();
  const news = topic(unique());
  const seen = [];
  await jms.start();
  await jms.template.convertAndSend(news, 'before');
  jms.listen(news, (text) => void seen.push(text));
  await jms.template.convertAndSend(news, 'after');
  await until(() => seen).toEqual(['after']);
});

describe('concurrency', () => {
  test('is reached and never passed', async () => {
    const seen = [];
    let running = 0;
    let peak = 0;
    const full = gate();
    const handler = async (n) => {
      running++;
      peak = Math.max(peak, running);
      if (running === 5) full.open();
      await full.opened;
      await new Promise((resolve) => setTimeout(resolve, n % 3));
      running--;
      seen.push(n);
    };
    const { jms, name } = await listening(handler, { concurrency: 5, prefetch: 100 });
    await Promise.all(range(300).map((n) => jms.template.convertAndSend(name, n)));
    await until(() => seen.toSorted(numerically)).toEqual(range(300));
    expect(peak).toBe(5);
  });

  if (traits.spreadsMessages)
    test.each([
      [2, 6],
      [3, 3],
    ])('%i handlers hold no more than a prefetch of %i, so a newcomer gets the rest', async (concurrency, prefetch) => {
      const slow = blocking();
      const { jms, name } = await listening(slow.handler, { concurrency, prefetch });
      await sendAll(jms, name, range(40));
      await until(() => slow.started.length).toBe(concurrency);
      const seen = [];
      await listening((n) => void seen.push(n), {}, name);
      await until(() => seen.length).toBeGreaterThanOrEqual(traits.hasFixedWindow ? 1 : 40 - prefetch);
      slow.release();
      await until(() => [...seen, ...slow.started].sort(numerically)).toEqual(range(40));
    });
});

testWith('groups', 'a group is handled one message at a time, in order, while other groups go on', async () => {
  const stuck = gate();
  const seen = [];
  const handler = async (text, { attempt }) => {
    seen.push(`${text}.${attempt}`);
    if (text === 'a1' && attempt === 1) await stuck.opened.then(fail);
  };
  const { jms, name } = await listening(handler, { concurrency: 2, ...QUICK_RETRY });
  const texts = traits.groupBlocksQueue ? ['a1', 'b1', 'b2', 'a2', 'a3'] : ['a1', 'a2', 'a3', 'b1', 'b2'];
  for (const text of texts) await jms.template.convertAndSend(name, text, { groupId: text[0] });
  await until(() => seen).toEqual(['a1.1', 'b1.1', 'b2.1']);
  stuck.open();
  await until(() => seen.slice(3)).toEqual(['a1.2', 'a2.1', 'a3.1']);
});

test("a key of the user's own makes groups too, on any broker", async () => {
  const stuck = gate();
  const seen = [];
  const handler = async ({ customer, n }) => {
    seen.push(customer + n);
    if (customer === 'a' && n === 1) await stuck.opened;
  };
  const { jms, name } = await listening(handler, { concurrency: 2, groupBy: ({ customer }) => customer });
  await sendAll(
    jms,
    name,
    ['a1', 'a2', 'b1', 'a3', 'b2'].map(([customer, n]) => ({ customer, n: Number(n) })),
  );
  await until(() => seen).toEqual(['a1', 'b1', 'b2']);
  stuck.open();
  await until(() => seen.slice(3)).toEqual(['a2', 'a3']);
});

test('a backlog keeps the order of each key', async () => {
  const jms = client();
  const name = unique();
  const seen = [[], [], [], []];
  for (const n of range(120)) await jms.template.convertAndSend(name, { n, padding: 'x'.repeat(1_000) });
  const handler = async ({ n }) => {
    await new Promise((resolve) => setTimeout(resolve, n % 7));
    seen[n % 4].push(n);
  };
  jms.listen(name, handler, { concurrency: 4, groupBy: ({ n }) => n % 4 });
  await jms.start();
  await until(() => seen.flat().length).toBe(120);
  expect(seen).toEqual(range(4).map((key) => range(120).filter((n) => n % 4 === key)));
});

testWith(
  ['groups', 'transactions', 'transactedReceives'],
  'concurrent transactions keep the order of each group',
  async () => {
    const jms = client();
    const name = unique();
    const seen = { a: [], b: [], c: [] };
    for (const n of range(36)) await jms.template.convertAndSend(name, n, { groupId: 'aabbbc'[n % 6] });
    const handler = async (n, { message, attempt }) => {
      await new Promise((resolve) => setTimeout(resolve, (n * 7) % 5));
      if (n % 10 === 0 && attempt === 1) fail();
      seen[message.groupId].push(n);
      if (n === 5) container.setConcurrency(3);
    };
    const container = jms.listen(name, handler, { transacted: true, ...QUICK_RETRY });
    await jms.start();
    await until(() => Object.values(seen).flat().length).toBe(36);
    for (const numbers of Object.values(seen)) expect(numbers).toEqual(numbers.toSorted(numerically));
  },
);

describe('retry', () => {
  test('is in place, so order holds, with growing delays', async () => {
    const calls = [];
    const handler = (text, { attempt }) => {
      calls.push({ call: `${text}${attempt}`, at: performance.now() });
      if (text === 'a' && attempt < 3) fail();
    };
    const { jms, name } = await listening(handler, { retry: { initialDelay: 40, multiplier: 3 } });
    await sendAll(jms, name, ['a', 'b']);
    await until(() => calls.map(({ call }) => call)).toEqual(['a1', 'a2', 'a3', 'b1']);
    expect(calls[1].at - calls[0].at).toBeGreaterThan(30);
    expect(calls[2].at - calls[1].at).toBeGreaterThan(100);
    expect(jms.events.listenerError).toMatchObject([
      { phase: 'handle', attempt: 1 },
      { phase: 'handle', attempt: 2 },
    ]);
    expect(jms.events.deadLetter).toEqual([]);
  });

  test('ends in the dead-letter queue, with the message whole and the reason', async () => {
    const { jms, name } = await listening(fail, QUICK_RETRY);
    const headers = {
      correlationId: 'c',
      type: 'mail',
      replyTo: queue('replies'),
      contentType: 'text/csv',
      timestamp: 1_000,
    };
    const { messageId } = await jms.template.send(
      name,
      textMessage('a;b', { ...headers, properties: { weight: asDouble(2) } }),
    );
    const letter = await jms.template.receive(`${name}.DLQ`, PATIENT);
    expect(letter).toMatchObject({
      ...headers,
      messageId,
      body: { value: 'a;b' },
      wireTypes: { properties: { weight: 'double' } },
    });
    expect(letter.properties).toEqual({
      weight: 2,
      jmskitFailureReason: 'out of stamps',
      jmskitFailureClass: 'Error',
      jmskitFailureStack: expect.stringMatching(/^Error: out of stamps\n {4}at .*listeners\.test\.ts/),
      jmskitFailureListener: name,
      jmskitFailureAttempts: 3,
      jmskitFailureTime: expect.any(Number),
      jmskitOrigin: name,
      jmskitOriginKind: 'queue',
    });
    await jms.close();
    expect(jms.events.deadLetter).toMatchObject([
      { attempts: 3, message: { messageId }, deadLetterQueue: queue(`${name}.DLQ`) },
    ]);
    expect(await client().template.receive(name, BRIEF)).toBeUndefined();
  });

  testWith('expiry', 'a dead letter does not expire', async () => {
    const deadLetter = unique();
    const { jms, name } = await listening(fail, { ...QUICK_RETRY, deadLetter });
    await jms.template.convertAndSend(name, 'x', { timeToLive: 600_000 });
    expect(await jms.template.receive(deadLetter, PATIENT)).not.toHaveProperty('expiration');
  });

  test('is skipped for what cannot be converted or validated, and good messages go on', async () => {
    const mails = queue(unique(), { schema: z.object({ n: z.number() }) });
    const seen = [];
    const { jms } = await listening(({ n }) => void seen.push(n), { retry: { initialDelay: 60_000 } }, mails);
    const poison = [
      textMessage('{"n":', { contentType: 'application/json' }),
      emptyMessage(),
      textMessage('{"n":"one"}'),
    ];
    for (const [n, message] of poison.entries()) {
      await jms.template.send(mails, message);
      await jms.template.convertAndSend(mails, { n });
    }
    const letters = await takeFrom(jms, `${mails.name}.DLQ`, 3);
    expect(letters.map(({ body }) => body)).toEqual(poison.map(({ body }) => body));
    await until(() => seen).toEqual([0, 1, 2]);
    expect(jms.events.listenerError.map(({ phase }) => phase)).toEqual(['convert', 'convert', 'convert']);
  });

  test("a topic's dead letters go to a queue", async () => {
    const news = topic(unique());
    const { jms } = await listening(fail, QUICK_RETRY, news);
    await jms.template.convertAndSend(news, 'x');
    expect((await jms.template.receive(`${news.name}.DLQ`, PATIENT)).properties.jmskitOriginKind).toBe('topic');
  });
});

describe('closing', () => {
  test('lets running handlers finish and use the template, starts no more, and leaves the rest unmarked', async () => {
    const slow = blocking();
    const done = unique();
    const handler = async (n) => {
      await slow.handler(n);
      await jms.template.convertAndSend(done, n);
    };
    const { jms, name } = await listening(handler, { concurrency: 5 });
    await sendAll(jms, name, range(30));
    await until(() => slow.started.length).toBe(5);
    const closing = jms.close();
    setTimeout(slow.release, 50);
    await closing;
    expect(slow.started.toSorted(numerically)).toEqual(range(5));
    const other = client();
    expect(
      bodies(await takeFrom(other, done, 5))
        .map(Number)
        .sort(numerically),
    ).toEqual(range(5));
    const rest = await takeFrom(other, name, 25);
    expect(numbersIn(rest)).toEqual(range(25).map((n) => n + 5));
    expect(rest.some(({ redelivered }) => redelivered)).toBe(traits.marksPrefetched);
    expect(await failureOf(jms.template.convertAndSend(name, 'late'))).toMatchObject({
      code: 'CLOSED',
      outcome: 'failed',
    });
  });

  test('past its timeout aborts the handler, whose message is redelivered', async () => {
    const started = gate();
    const { jms, name } = await listening((_text, { signal }) => {
      started.open(signal);
      return new Promise(() => undefined);
    });
    await jms.template.convertAndSend(name, 'stuck');
    const signal = await started.opened;
    expect(signal.aborted).toBe(false);
    await jms.close({ timeout: 100 });
    expect(signal.aborted).toBe(true);
    expect(await client().template.receive(name, PATIENT)).toMatchObject({
      body: { value: 'stuck' },
      redelivered: traits.marksTried,
    });
  });

  test('does not wait for a retry: the message goes back to its queue', async () => {
    const { jms, name } = await listening(fail, { retry: { initialDelay: 600_000, maxDelay: 600_000 } });
    await jms.template.convertAndSend(name, 'x');
    await until(() => jms.events.listenerError.length).toBe(1);
    await jms.close({ timeout: Infinity });
    expect(await client().template.receive(name, PATIENT)).toMatchObject({
      body: { value: 'x' },
      redelivered: traits.marksTried,
    });
  });

  test('dead-letters a message that awaits a retry on a subscription that ends with it', async () => {
    const news = topic(unique());
    const { jms } = await listening(fail, { retry: { initialDelay: 600_000, maxDelay: 600_000 } }, news);
    await jms.template.convertAndSend(news, 'x');
    await until(() => jms.events.listenerError.length).toBe(1);
    await jms.close();
    expect(await client().template.receiveAndConvert(`${news.name}.DLQ`, PATIENT)).toBe('x');
  });

  test('lets pending sends settle', async () => {
    const jms = client();
    const name = unique();
    const sends = range(50).map((n) => jms.template.convertAndSend(name, n));
    await jms.close();
    await Promise.all(sends);
    expect(numbersIn(await takeFrom(client(), name, 50))).toEqual(range(50));
  });
});

describe('a container', () => {
  test('can be stopped and started again', async () => {
    const seen = [];
    const { jms, container, name } = await listening((text) => void seen.push(text));
    await container.stop();
    expect(container.isRunning).toBe(false);
    await sendAll(jms, name, ['taken by hand', 'heard']);
    expect(await jms.template.receiveAndConvert(name, PATIENT)).toBe('taken by hand');
    await container.start();
    await until(() => seen).toEqual(['heard']);
  });

  test('can be paused and resumed', async () => {
    const seen = [];
    const { jms, container, name } = await listening((text) => void seen.push(text));
    container.pause();
    await sendAll(jms, name, ['a', 'b']);
    await jms.template.receive(unique(), BRIEF);
    expect(seen).toEqual([]);
    container.resume();
    await until(() => seen).toEqual(['a', 'b']);
  });

  for (const transacted of traits.spreadsMessages ? [false, true] : [false]) {
    const features = transacted ? ['transactions', 'transactedReceives'] : [];
    testWith(features, `changes its concurrency while it runs, with transacted: ${transacted}`, async () => {
      const gates = [];
      const done = [];
      const count = transacted ? 4 : 25;
      let isHolding = true;
      const handler = async (n) => {
        gates.push(gate());
        if (isHolding) await gates.at(-1).opened;
        done.push(n);
      };
      const { jms, container, name } = await listening(handler, { concurrency: 2, transacted });
      const numbers = range(traits.hasFixedWindow ? 120 : 60);
      await sendAll(jms, name, numbers);
      await until(() => gates.length).toBe(2);
      container.setConcurrency(count);
      await until(() => gates.length).toBe(count);

      container.setConcurrency(1);
      for (const { open } of gates.slice(1)) open();
      await until(() => done.length).toBe(count - 1);
      await jms.template.receive(unique(), BRIEF);
      expect([gates.length, container.concurrency]).toEqual([count, 1]);
      isHolding = false;
      gates[0].open();
      await until(() => done.toSorted(numerically)).toEqual(numbers);
      expect(jms.events.listenerError).toEqual([]);
    });
  }

  test('settles a message once, though the handler acknowledges it twice and then throws', async () => {
    const seen = [];
    const handler = async (text, { acknowledge }) => {
      await acknowledge();
      await acknowledge();
      if (seen.push(text) === 1) fail();
    };
    const { jms, name } = await listening(handler, QUICK_RETRY);
    await sendAll(jms, name, ['a', 'b']);
    await until(() => seen).toEqual(['a', 'b']);
    await jms.close();
    expect(jms.events).toMatchObject({ listenerError: [{ phase: 'handle' }], deadLetter: [], disconnected: [] });
    expect(await client().template.receive(name, BRIEF)).toBeUndefined();
  });

  test('shows in the health of its client', async () => {
    const { jms, container, name } = await listening(fail, { name: 'sorter' });
    container.pause();
    expect(await jms.health()).toEqual({
      status: 'up',
      broker,
      listeners: [
        {
          name: 'sorter',
          destination: queue(name),
          state: 'paused',
          handled: 0,
          failed: 0,
          deadLettered: 0,
          inFlight: 0,
          held: 0,
        },
      ],
    });
    await jms.close();
    expect(await jms.health()).toMatchObject({ status: 'down', listeners: [{ state: 'stopped' }] });
  });

  test('in client mode leaves acknowledging to the handler', async () => {
    const seen = [];
    const handler = async (text, { acknowledge }) => {
      if (text !== 'forgotten') await Promise.all([acknowledge(), acknowledge()]);
      seen.push(text);
      if (text === 'then fails') fail();
    };
    const { jms, name } = await listening(handler, { acknowledge: 'client', ...QUICK_RETRY });
    await sendAll(jms, name, ['done', 'forgotten', 'then fails', 'last']);
    await until(() => seen).toEqual(['done', 'forgotten', 'then fails', 'last']);
    await jms.close();
    const other = client();
    expect(bodies(await takeFrom(other, name, 1))).toEqual(['forgotten']);
    expect(await other.template.receive(name, BRIEF)).toBeUndefined();
  });
});
