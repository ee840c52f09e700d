import { hornetqRest, pushEndpoint, restDestinations } from 'jmskit/hornetq-rest';
import { describe, expect, test } from 'vitest';
import { gate, range, until } from '../support/async.js';
import { BRIEF, PATIENT, recordingClient, unique } from '../support/clients.js';
import { httpProxyTo, once } from '../support/http-proxy.js';
import { pushClient, restOptions, serveHttp } from '../support/push.js';
import { ports, targetName, url } from '../support/target.js';

const ONCE = { retry: { maxAttempts: 1 } };
const isArtemis = targetName === 'artemis-rest';

const direct = () => recordingClient({ url }).template;
const down = (text) => ({ status: 'down', reason: expect.stringContaining(text) });

async function expectOnly(name, payload) {
  const template = direct();
  expect(await template.receiveAndConvert(name, PATIENT)).toBe(payload);
  expect(await template.receive(name, BRIEF)).toBeUndefined();
}

async function clientOf(kind, transportOptions) {
  const server = await serveHttp((request, response) => push.handler(request, response));
  const push = pushEndpoint({ url: server.origin });
  const options = { ...restOptions(), ...(kind === 'pushed' && { push, keepAlive: 200 }), ...transportOptions };
  return recordingClient({ transport: hornetqRest(options) });
}

/** Each of these makes the server refuse dead letters. `end()`, where there is one, ends the refusal. */
const REFUSALS = {
  'does not exist': async () => {
    const deadLetter = unique();
    const end = () => restDestinations(restOptions()).create(deadLetter);
    return { deadLetter, transportOptions: { autoCreate: false }, cause: '404', end };
  },
  'is full': async () => {
    const deadLetter = unique('full');
    await direct().convertAndSend(deadLetter, 'x'.repeat(20_000));
    return { deadLetter, cause: '500', end: () => direct().receive(deadLetter, PATIENT) };
  },
  'may not be written to': async () => ({ deadLetter: unique('forbidden'), cause: '500' }),
};

/** Resolves once a listener holds `bad`, and has handled the two messages behind it. */
async function holdBad(kind, options, refusal) {
  const { deadLetter, transportOptions, cause, end } = await REFUSALS[refusal]();
  const template = direct();
  const name = unique();
  const other = unique();
  await template.convertAndSend(other, 'slow');
  // With a second handler, the first is still running when the dead letter is refused.
  const ahead = options.concurrency > 1 ? ['slow'] : [];
  for (const text of [...ahead, 'bad', 'a', 'b']) await template.convertAndSend(name, text);
  const jms = await clientOf(kind, transportOptions);
  const slow = gate();
  const handled = [];
  const handler = async (text, { signal }) => {
    if (text === 'slow') await slow.opened;
    handled.push(signal.aborted ? 'aborted' : text);
    if (text === 'bad') throw new Error('no');
  };
  const container = jms.listen(name, handler, { ...ONCE, ...options, deadLetter });
  jms.listen(other, handler);
  await jms.start();
  await until(() => handled.toSorted()).toEqual(['a', 'b', 'bad']);
  await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 1 }, { held: 0 }] });
  slow.open();
  const expected = ['a', 'b', 'bad', 'slow', ...ahead];
  await until(() => handled.toSorted()).toEqual(expected);
  const [{ reason }] = (await jms.health()).listeners;
  expect(reason).toContain(deadLetter);
  expect(reason).toContain(cause);
  expect(jms.events.disconnected).toEqual([]);
  return { jms, name, deadLetter, container, end, handled, expected };
}

describe.each([
  ['polling', { concurrency: 2 }],
  ['polling', { prefetch: 1 }],
  ['pushed', { concurrency: 2 }],
  ['pushed', { prefetch: 1 }],
])('a %s listener with %j', (kind, options) => {
  test.each(['does not exist', ...(isArtemis ? ['is full'] : [])])(
    'goes on while its dead-letter queue %s, and dead-letters afterwards',
    async (refusal) => {
      const { jms, name, deadLetter, end, handled, expected } = await holdBad(kind, options, refusal);
      await end();
      await until(async () => (await jms.health()).listeners[0]).toMatchObject({ held: 0, deadLettered: 1 });
      await jms.close();
      expect(handled.toSorted()).toEqual(expected);
      await expectOnly(deadLetter, 'bad');
      expect(await direct().receive(name, BRIEF)).toBeUndefined();
    },
  );

  test('leaves a held message, and no other, on its queue when it stops', async () => {
    const { name, container } = await holdBad(kind, options, isArtemis ? 'is full' : 'may not be written to');
    await container.stop();
    await expectOnly(name, 'bad');
  });
});

test('a serial listener keeps the order of its messages after it has held one', async () => {
  const { jms, name, container, end, handled } = await holdBad('polling', {}, 'does not exist');
  await end();
  await until(async () => (await jms.health()).listeners[0]).toMatchObject({ held: 0 });
  handled.length = 0;
  container.pause();
  for (const n of range(40)) await jms.template.convertAndSend(name, n);
  container.resume();
  await until(() => handled.length).toBe(40);
  expect(handled).toEqual(range(40));
});

test('a pushed listener whose sessions all wait for a client acknowledgement still gets the next message', async () => {
  const { jms } = await pushClient();
  const name = unique();
  const pending = [];
  const handler = async (_text, { acknowledge }) => {
    if (pending.push(acknowledge) === 2) await Promise.all(pending.map((call) => call()));
  };
  jms.listen(name, handler, { acknowledge: 'client' });
  await jms.start();
  for (const text of ['a', 'b']) await jms.template.convertAndSend(name, text);
  await until(() => pending.length).toBe(2);
  await jms.close();
  expect(await direct().receive(name, BRIEF)).toBeUndefined();
});

describe('health is down', () => {
  /** The failure is reported while the listener is subscribed, and not only between its subscriptions. */
  async function expectStallUntil(jms, problem, repair) {
    await until(() => jms.health()).toMatchObject(down(problem));
    await repair();
    await until(() => jms.health()).toMatchObject({ status: 'up' });
  }

  test.each([
    ['every poll is refused', /acknowledge-next/, 403, 'Polling keeps failing'],
    ['a proxy fails every poll', /acknowledge-next/, 502, 'Polling keeps failing'],
    ['every acknowledgement is refused', /acknowledgement\/\d/, 403, 'Acknowledging keeps failing'],
  ])('while %s', async (_fault, pattern, status, problem) => {
    const state = { isBroken: true };
    // The failure takes a while, as it does when a proxy waits for the server.
    const proxy = await httpProxyTo(url, async (request, forward) => {
      if (!state.isBroken || !pattern.test(request.path)) return forward();
      await new Promise((resolve) => setTimeout(resolve, 100));
      return { status, headers: {} };
    });
    const jms = recordingClient({ url: proxy.url });
    const name = unique();
    const seen = [];
    await direct().convertAndSend(name, 'first');
    jms.listen(name, (text) => void seen.push(text));
    await jms.start();
    await expectStallUntil(jms, problem, async () => {
      state.isBroken = false;
      await direct().convertAndSend(name, 'second');
    });
    await until(() => seen).toContain('second');
  });

  test('while the server cannot reach a pushed listener', async () => {
    const { jms, server } = await pushClient();
    const name = unique();
    const seen = [];
    const hangUp = (socket) => socket.destroy();
    server.on('connection', hangUp);
    jms.listen(name, (text) => void seen.push(text));
    await jms.start();
    await jms.template.convertAndSend(name, 'x');
    await expectStallUntil(jms, 'Pushing keeps failing', () => server.off('connection', hangUp));
    await until(() => seen).toEqual(['x']);
  });

  test('while a message is too large to be pushed', async () => {
    const { jms } = await pushClient({ maxBodySize: 10 });
    const name = unique();
    jms.listen(name, () => undefined);
    await jms.start();
    await jms.template.convertAndSend(name, 'longer than ten');
    await until(async () => (await jms.health()).reason).toMatch(/Pushing keeps failing.*maxBodySize/);
  });

  test('while a push registration cannot be checked', async () => {
    const state = { isBroken: true };
    const proxy = await httpProxyTo(url, (request, forward) =>
      state.isBroken && request.method === 'GET' ? { status: 403, headers: {} } : forward(),
    );
    const jms = await clientOf('pushed', restOptions(proxy.url));
    jms.listen(unique(), () => undefined);
    await jms.start();
    await expectStallUntil(jms, 'Could not check that the server still pushes', () => {
      state.isBroken = false;
    });
  });
});

test.each(['polling', 'pushed'])('a %s listener is down while its queue is deleted', async (kind) => {
  const destinations = restDestinations(restOptions());
  const name = unique();
  const seen = [];
  const started = gate();
  // The queue is deleted between requests, because the server can mishandle a poll that races with the delete.
  const deleteQueue = async (_request, forward) => {
    await started.opened;
    await destinations.delete(name);
    return forward();
  };
  const proxy = await httpProxyTo(url, once(/acknowledge-next/, deleteQueue));
  const jms = await clientOf(kind, { ...restOptions(proxy.url), autoCreate: false });
  await destinations.create(name);
  jms.listen(name, (text) => void seen.push(text));
  await jms.start();
  started.open();
  await until(() => jms.health()).toMatchObject(down(name));
  await direct().convertAndSend(name, 'x');
  await until(() => seen).toEqual(['x']);
  await until(() => jms.health()).toMatchObject({ status: 'up' });
});

test.runIf(!isArtemis)('a message that the server cannot render blocks no other, and health names it', async () => {
  const jms = recordingClient({ url });
  const name = unique();
  const seen = [];
  await restDestinations(restOptions()).create(name);
  await recordingClient({ url: `stomp://127.0.0.1:${ports.all}` }).template.convertAndSend(name, 'not posted');
  await jms.template.convertAndSend(name, 'posted');
  jms.listen(name, (text) => void seen.push(text));
  await jms.start();
  await until(() => seen).toEqual(['posted']);
  const health = await jms.health();
  expect(health.status).toBe('up');
  expect(JSON.stringify(health.listeners[0].lastError)).toContain('cannot hand over');
});
