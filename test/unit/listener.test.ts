// What a listener does the same way on any broker.
import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { JmsListener, NonRetryableError, createJms, queue, textMessage, topic } from 'jmskit';
import { memory } from 'jmskit/memory';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { collect, failureOf, gate, range, until } from '../support/async.js';
import { BRIEF, closeLater, recordingClient, unique } from '../support/clients.js';

const url = 'memory://';
const noop = () => undefined;
const retry = { maxAttempts: 2, initialDelay: 0 };

async function listening(handler, options, clientOptions = { url }) {
  const jms = recordingClient(clientOptions);
  const container = jms.listen('q', handler, options);
  await jms.start();
  return { jms, container, template: jms.template };
}

test.each([
  ['q', { batch: {} }, "'size'"],
  ['q', { batch: { size: 1_000 }, concurrency: 100 }, 'at most 65535'],
  ['q', { timeout: 0 }, 'but not 0'],
  ['q', { retry: { mode: 'later' } }, "'inPlace' or 'resend'"],
  [topic('t'), { retry: { mode: 'resend' } }, "durable 'subscription'"],
  ['q', { transacted: true, concurrency: 2, groupBy: noop }, "'groupId' instead"],
])('a listener on %j with %j is refused', (destination, options, text) => {
  expect(() => recordingClient({ url }).listen(destination, noop, options)).toThrow(text);
});

test('a concurrency that could not be started with cannot be set', async () => {
  const { container } = await listening(noop, { transacted: true, groupBy: noop });
  for (const concurrency of [0, 1.5, 2]) expect(() => container.setConcurrency(concurrency)).toThrow(/concurren/);
  expect(container.concurrency).toBe(1);
});

test.each([new NonRetryableError('no such customer'), new Error('wrapped', { cause: new NonRetryableError('inner') })])(
  '%s is not retried',
  async (error) => {
    const { jms, template } = await listening(() => Promise.reject(error));
    await template.convertAndSend('q', 'x');
    await until(() => jms.events.deadLetter).toMatchObject([{ attempts: 1, error }]);
  },
);

test.each([() => JSON.parse('{'), () => ({})])('a message that groupBy fails on is dead-lettered', async (groupBy) => {
  const { jms, template } = await listening(noop, { groupBy });
  await template.convertAndSend('q', 'x');
  expect(await template.receiveAndConvert('q.DLQ')).toBe('x');
  expect(jms.events.listenerError).toMatchObject([{ phase: 'convert' }]);
});

test('a batch handler that owes replies and returns no array has its requests dead-lettered', async () => {
  const { jms, template } = await listening(() => 'one for all', { batch: { size: 2 }, replyOnError: true });
  const [error] = await Promise.all([
    failureOf(template.convertSendAndReceive('q', 'asks')),
    template.convertAndSend('q', 'tells'),
  ]);
  expect(error.remoteMessage).toContain('an array with a reply for each');
  await until(() => jms.events.deadLetter).toMatchObject([{ message: { body: { value: 'asks' } } }]);
});

test('a pause holds back retries, and the messages of a batch that has failed', async () => {
  const calls = [];
  const handler = (texts) => {
    if (calls.push(texts.join()) > 2) return;
    container.pause();
    throw new Error('the database is down');
  };
  const { container, template } = await listening(handler, { batch: { size: 2 }, retry });
  for (const text of ['a', 'b']) await template.convertAndSend('q', text);
  for (const expected of [['a,b'], ['a,b', 'a'], ['a,b', 'a', 'a', 'b']]) {
    await template.receive('nothing', BRIEF);
    await until(() => calls).toEqual(expected);
    container.resume();
  }
});

test('close() keeps its own deadline during a stop, and leaves no note of a trial behind', async () => {
  const shared = { url: `memory://${unique()}` };
  const started = gate();
  const { template } = recordingClient(shared);
  await template.convertAndSend('q', 'x');
  await template.execute(async (session) => (await session.createConsumer('q')).receive(), { acknowledge: 'client' });
  const { jms, container } = await listening(
    () => {
      started.open();
      return new Promise(noop);
    },
    { retry: { suspectAfter: 1 } },
    shared,
  );
  await started.opened;
  expect(await collect(template.browse('q.DLQ.TRIALS'))).toHaveLength(1);
  void container.stop({ timeout: Infinity });
  await jms.close({ timeout: 10 });
  expect(await collect(template.browse('q.DLQ.TRIALS'))).toEqual([]);
});

test('a handler can publish while its container restarts', async () => {
  const restarting = gate();
  const handler = async () => {
    void container.stop();
    const starting = container.start();
    await template.convertAndSend(topic('t'), 'x');
    restarting.open(starting);
  };
  const { jms, container, template } = await listening(handler);
  await template.convertAndSend('q', 'x');
  await restarting.opened;
  expect([container.state, jms.events.listenerError]).toEqual(['running', []]);
});

describe('a handler that overruns its timeout', () => {
  test('has its signal aborted, loses its place, and can acknowledge no more', async () => {
    const contexts = [];
    const handler = (text, context) => {
      contexts.push(context);
      return text === 'stuck' ? new Promise(noop) : context.acknowledge();
    };
    const { jms, template } = await listening(handler, { timeout: 20, retry, acknowledge: 'client' });
    for (const text of ['stuck', 'quick']) await template.convertAndSend('q', text);
    await until(() => contexts.map(({ signal }) => signal.reason?.code)).toEqual(['TIMEOUT', 'TIMEOUT', undefined]);
    expect(jms.events.deadLetter).toMatchObject([{ attempts: 2, error: { code: 'TIMEOUT' } }]);
    await expect(contexts[0].acknowledge()).rejects.toMatchObject({ code: 'TIMEOUT' });
  });

  test('cannot commit a transaction of its own, nor hold the rollback up', async () => {
    const late = gate();
    const handler = (_text, { signal }) =>
      jms.template.execute(async () => {
        await once(signal, 'abort');
        await setImmediate();
        late.open(await failureOf(jms.transaction(() => jms.template.convertAndSend('out', 'late'))));
        await new Promise(noop);
      });
    const { jms } = await listening(handler, { timeout: 20, retry: { maxAttempts: 1 }, transacted: true });
    await jms.template.convertAndSend('q', 'x');
    expect(await late.opened).toMatchObject({ code: 'ILLEGAL_STATE' });
    expect([await jms.template.receiveAndConvert('q.DLQ'), await jms.template.receive('out', BRIEF)]).toEqual([
      'x',
      undefined,
    ]);
  });

  test("cannot send into the next attempt's transaction", async () => {
    const second = gate();
    const late = gate();
    const handler = async (_text, { attempt }) => {
      await template.convertAndSend('out', `early ${attempt}`);
      if (attempt === 2) {
        second.open();
        await late.opened;
        return;
      }
      await second.opened;
      late.open(await failureOf(template.convertAndSend('out', 'late')));
    };
    const { template } = await listening(handler, { timeout: 500, retry, transacted: true });
    await template.convertAndSend('q', 'x');
    expect(await late.opened).toMatchObject({ code: 'ILLEGAL_STATE', outcome: 'failed' });
    expect([await template.receiveAndConvert('out'), await template.receive('out', BRIEF)]).toEqual([
      'early 2',
      undefined,
    ]);
  });
});

test.each([{ initialDelay: 1 }, false])(
  'a message whose commit keeps being refused is dead-lettered (reconnect: %j)',
  async (reconnect) => {
    const seen = [];
    const handler = async (text) => {
      if (text === 'overflows') for (const n of [1, 2, 3]) await template.convertAndSend('out', n);
      seen.push(text);
    };
    const clientOptions = { transport: memory({ maxQueueDepth: 2 }), reconnect };
    const { jms, template } = await listening(handler, { transacted: true, retry }, clientOptions);
    await Promise.all(['overflows', 'next'].map((text) => template.convertAndSend('q', text)));
    await until(() => seen).toEqual(['overflows', 'overflows', 'next']);
    expect(jms.events.deadLetter).toMatchObject([{ attempts: 2, error: { code: 'TRANSACTION_ROLLED_BACK' } }]);
  },
);

describe('a retry that is sent again', () => {
  const options = { retry: { ...retry, maxAttempts: 3, mode: 'resend' } };

  test('waits in place if the broker refuses it', async () => {
    const handler = (_text, { attempt }) => (attempt === 1 ? Promise.reject(new Error('no')) : 'done');
    const { jms, template } = await listening(handler, options, { transport: memory({ maxQueueDepth: 1 }) });
    expect(await template.convertSendAndReceive('q', 'x')).toBe('done');
    expect(jms.events.listenerError.map(({ phase }) => phase)).toEqual(['handle', 'retry']);
  });

  test("as it is stored today goes on counting, unless it was another queue's", async () => {
    const attempts = [];
    const { template } = await listening(
      (_text, { attempt, message }) => void attempts.push([attempt, message.properties]),
      options,
    );
    for (const jmskitRetryOrigin of ['q', 'other']) {
      await template.send('q', textMessage('x', { properties: { jmskitRetryAttempts: 2, jmskitRetryOrigin } }));
    }
    await until(() => attempts).toEqual([
      [3, {}],
      [1, {}],
    ]);
  });

  test('of a subscription waits in a queue that bears its name', async () => {
    const jms = recordingClient({ url, clientId: 'a.b' });
    const seen = [];
    jms.listen(topic('news'), (_text, { attempt, message }) => void seen.push([attempt, message.destination]), {
      ...options,
      subscription: 'é',
    });
    await jms.start();
    await jms.template.convertAndSend('news.RETRY.a~2eb.~c3a9', 'x', {
      properties: { jmskitRetryAttempts: 1, jmskitRetryOrigin: 'news' },
    });
    await until(() => seen).toEqual([[2, topic('news')]]);
  });
});

describe('configuration', () => {
  class Office {
    seen = [];
    @JmsListener(queue('mails', { schema: z.coerce.number() }), { concurrency: 2 })
    sort(n) {
      this.seen.push(n);
    }
    @JmsListener('audit', { name: 'auditor' })
    audit() {}
  }

  test('overrides a listener by its name, and keeps the schema of a renamed destination', async () => {
    const listeners = { 'Office.sort': { destination: 'mails.eu', concurrency: 7 }, auditor: { autoStart: false } };
    const jms = recordingClient({ url, listeners });
    const office = new Office();
    jms.register(office);
    await jms.start();
    expect(jms.listeners.map(({ name, state, concurrency }) => [name, state, concurrency])).toEqual([
      ['Office.sort', 'running', 7],
      ['auditor', 'stopped', 1],
    ]);
    await jms.template.convertAndSend('mails.eu', '5');
    await until(() => office.seen).toEqual([5]);
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });

  test('that names no listener is pointed out, and one with a wrong option is refused', async () => {
    const logger = { warn: vi.fn(), error: noop };
    const jms = closeLater(createJms({ url, logger, listeners: { 'Office.srot': {} } }));
    jms.register(new Office());
    await jms.start();
    expect(logger.warn.mock.calls).toEqual([[expect.stringMatching(/'Office.srot'.*'Office.sort', 'auditor'/)]]);
    expect(() => createJms({ url, listeners: { a: { enabled: false } } })).toThrow(/no option 'enabled'.*autoStart/);
    expect(() => recordingClient({ url, listeners: { q: { batch: { size: 2 } } } }).listen('q', noop)).toThrow(
      'no batches',
    );
  });
});

test('a backlog of handlers that never wait leaves the event loop its turns', async () => {
  const jms = recordingClient({ url });
  const count = 100;
  const handled = [];
  for (const n of range(count)) await jms.template.convertAndSend('q', n);
  const atFirstTurn = gate();
  const busy = (n) => {
    if (handled.push(n) === 1) void setImmediate().then(() => atFirstTurn.open(handled.length));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
  };
  jms.listen('q', busy, { prefetch: count });
  await jms.start();
  expect(await atFirstTurn.opened).toBeLessThan(count);
  await until(() => handled).toEqual(range(count));
});
