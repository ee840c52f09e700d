// A handler that waits for a shutdown, which itself waits for that handler.
import { setTimeout } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { collect, gate, until } from '../support/async.js';
import { bodies, recordingClient, unique } from '../support/clients.js';

/** Without a time limit, a test that stalls fails instead of passing late. */
const FOREVER = { timeout: Infinity };

async function listening(handler, options, clientOptions) {
  const url = `memory://${unique()}`;
  const observer = recordingClient({ url });
  const jms = recordingClient({ url, ...clientOptions });
  const container = jms.listen('q', (payload) => handler({ jms, container, payload }), options);
  await jms.start();
  const send = (text) => observer.template.convertAndSend('q', text);
  return { jms, container, send, left: async () => bodies(await collect(observer.template.browse('q'))) };
}

const fromTimer = ({ jms }) =>
  new Promise((resolve) => {
    globalThis.setTimeout(() => void jms.close(FOREVER).then(resolve), 1);
  });

const noop = () => undefined;

async function awaitingLater({ jms }) {
  const closing = jms.close(FOREVER);
  closing.catch(noop);
  await setTimeout(120);
  await closing;
}

async function throughCallback({ jms }) {
  await setTimeout(1);
  await new Promise((resolve) => {
    void jms.close(FOREVER).then(() => resolve('closed'));
  });
}

function subscribingTwice(_call, next) {
  const handling = next();
  handling.catch(noop);
  return handling;
}

test.each([
  ['close()', ({ jms }) => jms.close(FOREVER), {}],
  ['close() from a timer', fromTimer, {}],
  ['close() within a timeout', ({ jms }) => jms.close(FOREVER), { timeout: 50_000 }],
  ['close() in a batch', ({ jms }) => jms.close(FOREVER), { batch: { size: 1 } }],
  ['close() in a transaction', ({ jms }) => jms.close(FOREVER), { transacted: true }],
  [
    'stop() and close() at once',
    ({ jms, container }) => Promise.all([container.stop(FOREVER), jms.close(FOREVER)]),
    {},
  ],
  ['the disposal of its container', ({ container }) => container[Symbol.asyncDispose](), {}],
  ['close() some time after the call', awaitingLater, {}],
  ['close() through a callback', throughCallback, { concurrency: 2 }],
  [
    'a restart by the client',
    ({ jms, container }) => container.stop(FOREVER).then(async () => await jms.start(FOREVER)),
    {},
  ],
  ['close() in a race', ({ jms }) => Promise.race([jms.close(FOREVER).finally(noop), new Promise(noop)]), {}],
  ['close() behind middleware', ({ jms }) => jms.close(FOREVER), {}, { middleware: [{ handle: subscribingTwice }] }],
  ['close() in a group', ({ jms }) => jms.close(FOREVER), { groupBy: () => 1, concurrency: 2 }],
  ['a restart', ({ container }) => container.stop(FOREVER).then(() => container.start()), {}],
])('a handler may await %s', async (_title, shutDown, options, clientOptions = {}) => {
  const returned = gate();
  const handler = async (parts) => {
    await shutDown(parts);
    await parts.jms.template.convertAndSend('out', 'still possible');
    returned.open();
  };
  const { jms, send, left } = await listening(handler, options, clientOptions);
  await send('x');
  await returned.opened;
  await jms.close();
  expect([await left(), jms.events.listenerError]).toEqual([[], []]);
});

test('several handlers may await close(), and a call from outside waits for them all', async () => {
  const both = gate();
  const release = gate();
  const events = [];
  const handler = async ({ jms, payload }) => {
    if (payload === 'second') both.open();
    await both.opened;
    await jms.close(FOREVER);
    events.push('returned');
    await release.opened;
  };
  const { jms, send, left } = await listening(handler, { concurrency: 2 });
  await Promise.all(['first', 'second'].map(send));
  await both.opened;
  const closing = jms.close().then(() => events.push('closed'));
  await until(() => events).toEqual(['returned', 'returned']);
  release.open();
  await closing;
  expect(await left()).toEqual([]);
});

test('a call that the handler does not await resolves only when the shutdown is complete', async () => {
  const called = gate();
  const slow = gate();
  const events = [];
  const handler = async ({ jms, payload }) => {
    if (payload === 'slow') await slow.opened;
    else called.open({ closing: jms.close().then(() => events.push('closed')) });
  };
  const { send } = await listening(handler, { concurrency: 2 });
  await Promise.all(['slow', 'quick'].map(send));
  const { closing } = await called.opened;
  await setTimeout(1_300);
  events.push('released');
  slow.open();
  await closing;
  expect(events).toEqual(['released', 'closed']);
});

test("a handler that closes another client waits for that client's handlers", async () => {
  const started = gate();
  const events = [];
  const other = await listening(async () => {
    started.open();
    await setTimeout(500);
    events.push('handled');
  });
  const { send } = await listening(() => other.jms.close().then(() => void events.push('closed')));
  await other.send('x');
  await started.opened;
  await send('x');
  await until(() => events).toEqual(['handled', 'closed']);
});

test('a promise that a handler shares with other code returns early for the handler alone', async () => {
  const called = gate();
  const returned = gate();
  const release = gate();
  const events = [];
  const { send } = await listening(async ({ jms }) => {
    const closing = jms.close(FOREVER);
    called.open(closing);
    await closing;
    returned.open();
    await release.opened;
  });
  await send('x');
  const closed = called.opened.then(() => events.push('closed'));
  await returned.opened;
  await setTimeout(1_300);
  events.push('released');
  release.open();
  await closed;
  expect(events).toEqual(['released', 'closed']);
});

test('a stop that times out says so, and leaves the settings of stack traces as they were', async () => {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const logger = { warn: vi.fn(), error: noop };
  const started = gate();
  const handler = () => {
    started.open();
    return new Promise(noop);
  };
  const { container, send, left } = await listening(handler, {}, { logger });
  await send('x');
  await started.opened;
  await container.stop({ timeout: 120 });
  expect(logger.warn.mock.calls).toEqual([[expect.stringMatching(/'q' timed out with handlers still running \(1\)/)]]);
  expect(await left()).toEqual(['x']);
  expect([Error.prepareStackTrace, Error.stackTraceLimit]).toEqual([prepareStackTrace, stackTraceLimit]);
});

test("a handler's close() returns after the other handlers have ended", async () => {
  const events = [];
  const handler = async ({ jms, payload }) => {
    await (payload === 'slow' ? setTimeout(300) : jms.close(FOREVER));
    events.push(payload);
  };
  const { send } = await listening(handler, { concurrency: 2 });
  await Promise.all(['slow', 'closing'].map(send));
  await until(() => events).toEqual(['slow', 'closing']);
});

test('handlers may share one promise that wraps close()', async () => {
  const both = gate();
  const returned = [];
  let shutdown;
  const handler = async ({ jms, payload }) => {
    if (payload === 'second') both.open();
    await both.opened;
    shutdown ??= (async () => await jms.close(FOREVER))();
    await shutdown;
    returned.push(payload);
  };
  const { jms, send, left } = await listening(handler, { concurrency: 2 });
  await Promise.all(['first', 'second'].map(send));
  await until(() => returned).toHaveLength(2);
  await jms.close();
  expect(await left()).toEqual([]);
});

test("the handlers of two listeners may await each other's stop", async () => {
  const jms = recordingClient({ url: 'memory://' });
  const started = { a: gate(), b: gate() };
  const handler = async (name) => {
    started[name].open();
    await Promise.all([started.a.opened, started.b.opened]);
    await Promise.all(jms.listeners.map((listener) => listener.stop(FOREVER)));
  };
  for (const name of ['a', 'b']) jms.listen(name, handler);
  await jms.start();
  for (const name of ['a', 'b']) await jms.template.convertAndSend(name, name);
  await until(async () => (await jms.health()).listeners).toMatchObject([{ handled: 1 }, { handled: 1 }]);
});

test('a handler that stops another listener waits for the handlers of that listener', async () => {
  const jms = recordingClient({ url: 'memory://' });
  const started = gate();
  const events = [];
  const other = jms.listen('other', async () => {
    started.open();
    await setTimeout(2_500);
    events.push('handled');
  });
  jms.listen('q', () => other.stop().then(() => void events.push('stopped')));
  await jms.start();
  await jms.template.convertAndSend('other', 'x');
  await started.opened;
  await jms.template.convertAndSend('q', 'x');
  await until(() => events).toEqual(['handled', 'stopped']);
});
