// What health() says of a listener, and the states in which one can make no progress.
import { JmsError, NonRetryableError, queue, textMessage, topic } from 'jmskit';
import { memory } from 'jmskit/memory';
import { createTestBroker } from 'jmskit/testing';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { collect, gate, range, until } from '../support/async.js';
import { bodies, recordingClient } from '../support/clients.js';
import { fallible } from '../support/fallible.js';
import { refusingDeadLetters } from '../support/refusing-dead-letters.js';

const MINUTE = 60_000;
const entryOf = async (jms) => (await jms.health()).listeners[0];
const down = (pattern) => ({ status: 'down', reason: expect.stringMatching(pattern) });

async function listening(handler, options, { clientOptions = { url: 'memory://' }, destination = 'q' } = {}) {
  const jms = recordingClient(clientOptions);
  const container = jms.listen(destination, handler, options);
  await jms.start();
  const send = async (payloads, sendOptions) => {
    for (const payload of payloads) await jms.template.convertAndSend(destination, payload, sendOptions);
  };
  return { jms, container, send };
}

/** Moves the wall clock ahead, and leaves the timers alone. */
function skip(milliseconds) {
  const now = Date.now() + milliseconds;
  vi.spyOn(Date, 'now').mockReturnValue(now);
}

/** These gates open when the test ends, before its clients close and wait for their handlers. */
const blockers = [];
afterEach(() => blockers.splice(0).forEach(({ open }) => open()));

function blocker() {
  blockers.push(gate());
  return blockers.at(-1);
}

const failBad = (text) => {
  if (text.startsWith('bad')) throw new NonRetryableError('no stamp');
};

test('the entry counts what the listener has done, and names its last error', async () => {
  const slow = gate();
  const handler = (text) => (text === 'slow' ? slow.opened : text === 'bad' ? text.missing() : undefined);
  const before = Date.now();
  const { jms, container, send } = await listening(handler, { retry: { maxAttempts: 2, initialDelay: 0 } });
  await send(['good', 'bad', 'slow', 'waiting']);
  await until(() => entryOf(jms)).toEqual({
    name: 'q',
    destination: queue('q'),
    state: 'running',
    handled: 1,
    failed: 2,
    deadLettered: 1,
    inFlight: 1,
    held: 0,
    lastError: 'TypeError: text.missing is not a function',
    lastErrorTime: expect.toSatisfy((time) => time >= before),
    lastProgress: expect.toSatisfy((time) => time >= before),
  });
  slow.open();
  await until(() => entryOf(jms)).toMatchObject({ handled: 3, inFlight: 0 });
  await container.stop();
  await container.start();
  expect(await jms.health()).toMatchObject({ status: 'up', listeners: [{ handled: 3, failed: 2 }] });
});

describe('held messages', () => {
  async function refusing(handler, options, destination, transport = memory()) {
    const { control, options: clientOptions } = refusingDeadLetters({ transport });
    return { control, ...(await listening(handler, options, { clientOptions, destination })) };
  }

  test('are bounded, and turn the status down once they fill the prefetch', async () => {
    const { jms, control, send } = await refusing(failBad, { prefetch: 3 });
    await send([...range(110).map((n) => `bad ${n}`), 'good']);
    await until(() => jms.health()).toMatchObject({
      ...down(/full of held.*'q.DLQ'.*may not send/),
      listeners: [{ held: 103 }],
    });
    control.refuses = () => false;
    await until(() => jms.health()).toMatchObject({
      status: 'up',
      listeners: [{ held: 0, deadLettered: 110, handled: 1 }],
    });
    expect(await collect(jms.template.browse('q.DLQ'))).toHaveLength(110);
  });

  test('are bounded too where transacted consumers fetch one message at a time', async () => {
    const capabilities = { groups: 'emulated' };
    const transport = createTestBroker({ like: { broker: 'A broker without groups', capabilities } });
    const { jms, send } = await refusing(failBad, { transacted: true, concurrency: 2 }, 'q', transport);
    await send(range(210).map((n) => `bad ${n}`));
    await until(() => jms.health()).toMatchObject({ ...down(/full of held/), listeners: [{ held: 202 }] });
  });

  test('that are refused for good do not keep the others out of the dead-letter queue', async () => {
    const { jms, control, send } = await refusing(failBad);
    await send(['bad and large', 'bad']);
    await until(() => entryOf(jms)).toMatchObject({ held: 2 });
    control.refuses = ({ body }) => body.value === 'bad and large';
    await until(() => entryOf(jms)).toMatchObject({ held: 1, deadLettered: 1 });
    expect(bodies(await collect(jms.template.browse('q.DLQ')))).toEqual(['bad']);
  });

  test('include one whose dead letter is not answered, which is then sent only once', async () => {
    const { jms, control, send } = await refusing(failBad);
    const answered = blocker();
    Object.assign(control, { refuses: () => false, delay: answered.opened });
    await send(['bad 1', 'bad 2', 'good']);
    await until(() => entryOf(jms)).toMatchObject({
      held: 2,
      handled: 1,
      reason: expect.stringContaining('not yet confirmed'),
    });
    answered.open();
    await until(() => entryOf(jms)).toMatchObject({ held: 0, deadLettered: 2 });
    expect(control.attempts).toBe(2);
  });

  test('of a subscription that ends with the listener get a last attempt, and their loss is reported', async () => {
    const { jms, container, control, send } = await refusing(failBad, {}, topic('t'));
    await send(['bad 1', 'bad 2']);
    await until(() => entryOf(jms)).toMatchObject({ held: 2 });
    control.refuses = ({ body }) => body.value === 'bad 2';
    await container.stop();
    expect(bodies(await collect(jms.template.browse('t.DLQ')))).toEqual(['bad 1']);
    expect(jms.events.listenerError.at(-1)).toMatchObject({
      phase: 'deadLetter',
      message: { body: { value: 'bad 2' } },
      error: { message: expect.stringContaining('discards it') },
    });
  });

  test('of a transacted listener wait for the running transaction before they are acknowledged', async () => {
    const slow = blocker();
    const { jms, control, send } = await refusing((text) => (text === 'slow' ? slow.opened : failBad(text)), {
      transacted: true,
    });
    await send(['bad', 'slow']);
    await until(() => entryOf(jms)).toMatchObject({ held: 1, inFlight: 1 });
    control.refuses = () => false;
    await until(() => entryOf(jms)).toMatchObject({ held: 1, reason: expect.stringContaining('now dead-lettered') });
    slow.open();
    await until(() => entryOf(jms)).toMatchObject({ held: 0, deadLettered: 1, handled: 1 });
  });

  test('include, in the report of a loss, one whose commit is refused as its subscription ends', async () => {
    const handler = (text) => {
      void container.stop();
      failBad(text);
    };
    const settings = { clientOptions: { transport: memory({ maxQueueDepth: 1 }) }, destination: topic('t') };
    const { jms, container, send } = await listening(handler, { transacted: true }, settings);
    await jms.template.convertAndSend('t.DLQ', 'filler');
    await send(['bad']);
    await until(() => jms.events.listenerError.at(-1)?.error.message).toContain('discards it');
  });

  test('do not include one that is too large only with its stack', async () => {
    const { jms, control, send } = await refusing(failBad);
    Object.assign(control, { code: 'BROKER_REFUSED', refuses: ({ properties }) => 'jmskitFailureStack' in properties });
    await send(['bad']);
    expect((await jms.template.receive('q.DLQ')).properties).toMatchObject({ jmskitFailureClass: 'NonRetryableError' });
    expect(jms.events.listenerError.map(({ phase }) => phase)).toEqual(['handle']);
  });

  test.each([1, 3])(
    'include those whose commit a full dead-letter queue fails (concurrency %i)',
    async (concurrency) => {
      const calls = [];
      const handler = (text) => {
        calls.push(text);
        failBad(text);
      };
      const clientOptions = { transport: memory({ maxQueueDepth: 3 }), reconnect: { initialDelay: 1 } };
      const { jms, send } = await listening(handler, { transacted: true, concurrency }, { clientOptions });
      for (const n of range(3)) await jms.template.convertAndSend('q.DLQ', n);
      await send(['bad 1', 'bad 2', 'good']);
      await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 2, handled: 1 }] });
      for (const n of range(3)) expect(await jms.template.receiveAndConvert('q.DLQ')).toBe(n);
      await until(() => entryOf(jms)).toMatchObject({ held: 0, deadLettered: 2 });
      expect(calls.toSorted()).toEqual(['bad 1', 'bad 2', 'good']);
      expect(await collect(jms.template.browse('q'))).toEqual([]);
    },
  );

  test('leave the sends of a transacted handler whose reply failed out of the next commit', async () => {
    const handler = async (text) => {
      await jms.template.convertAndSend('out', text);
      return text === 'bad' ? () => 'no payload' : undefined;
    };
    const { jms, send } = await refusing(handler, { transacted: true, sendTo: 'replies' });
    await send(['bad', 'good']);
    await until(() => entryOf(jms)).toMatchObject({ held: 1, handled: 1 });
    expect(bodies(await collect(jms.template.browse('out')))).toEqual(['good']);
  });

  test('of a transacted batch leave the rest of the batch to be committed once', async () => {
    const batches = [];
    const options = { transacted: true, batch: { size: 3 } };
    const { jms } = await refusing(
      (numbers) => void batches.push(numbers),
      options,
      queue('q', { schema: z.number() }),
    );
    for (const text of ['1', 'bad', '2']) await jms.template.send('q', textMessage(text));
    await until(() => entryOf(jms)).toMatchObject({ held: 1, handled: 2, failed: 1 });
    expect(batches).toEqual([[1, 2]]);
  });
});

describe('the status is down', () => {
  test('while the prefetch is full of messages that are never acknowledged', async () => {
    const contexts = [];
    const { jms, send } = await listening((_n, context) => void contexts.push(context), {
      acknowledge: 'client',
      prefetch: 2,
    });
    await send([1, 2, 3]);
    await until(() => entryOf(jms)).toMatchObject({ handled: 2, inFlight: 2 });
    skip(MINUTE);
    expect(await jms.health()).toMatchObject(down(/not acknowledged.*acknowledge\(\)/));
    await Promise.all(contexts.map(({ acknowledge }) => acknowledge()));
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ handled: 3 }] });
  });

  test.each([
    ['takes the only place', {}, undefined],
    ['takes the only place of a prefetch of one', { prefetch: 1 }, undefined],
    ['holds up its group', { concurrency: 4 }, { groupId: 'g' }],
    ['holds up its transacted consumer', { concurrency: 2, transacted: true }, { groupId: 'g' }],
  ])('while a handler that hangs %s', async (_title, options, sendOptions) => {
    const hung = blocker();
    const { jms, send } = await listening((n) => (n === 1 ? hung.opened : undefined), options);
    await send([1, 2], sendOptions);
    await until(() => entryOf(jms)).toMatchObject({ inFlight: 1 });
    skip(4 * MINUTE);
    expect(await jms.health()).toMatchObject({ status: 'up' });
    skip(2 * MINUTE);
    await until(() => jms.health()).toMatchObject(
      down(/'q' can make no progress.*with its handler for 36\d s.*'timeout'/),
    );
    hung.open();
    await until(() => jms.health()).toMatchObject({ status: 'up', listeners: [{ handled: 2 }] });
  });

  test('while a handler that hangs shares a full prefetch with unacknowledged messages', async () => {
    const hung = blocker();
    const options = { concurrency: 2, prefetch: 3, acknowledge: 'client' };
    const { jms, send } = await listening((n) => (n === 1 ? hung.opened : undefined), options);
    await send([1, 2, 3, 4]);
    await until(() => entryOf(jms)).toMatchObject({ inFlight: 3, handled: 2 });
    skip(6 * MINUTE);
    expect(await jms.health()).toMatchObject(down(/with its handler/));
  });

  test('while a handler that is left from a stop takes the only place', async () => {
    const hung = blocker();
    const clientOptions = { url: 'memory://', logger: { warn() {}, error() {} } };
    const { jms, container, send } = await listening(() => hung.opened, {}, { clientOptions });
    await send([1]);
    await until(() => entryOf(jms)).toMatchObject({ inFlight: 1 });
    await container.stop({ timeout: 0 });
    await container.start();
    expect(await entryOf(jms)).toMatchObject({ inFlight: 1 });
    skip(6 * MINUTE);
    await until(() => jms.health()).toMatchObject(down(/with its handler/));
  });

  test('while a message is retried without end in front of others', async () => {
    const retry = { maxAttempts: 1e6, initialDelay: 5, maxDelay: 5 };
    const { jms, send } = await listening(() => Promise.reject(new Error('the database is down')), {
      retry,
      timeout: 1_000,
    });
    await send([1, 2]);
    await until(() => jms.events.listenerError.length).toBeGreaterThan(1);
    skip(6 * MINUTE);
    expect(await jms.health()).toMatchObject({
      ...down(/behind it cannot start/),
      listeners: [{ lastError: 'Error: the database is down' }],
    });
  });

  test('while the conversion for groupBy hangs', async () => {
    const hung = blocker();
    const started = gate();
    const fromMessage = () => {
      started.open();
      return hung.opened;
    };
    const destination = queue('q', { converter: { toMessage: textMessage, fromMessage } });
    const { jms, send } = await listening(() => undefined, { groupBy: () => 1 }, { destination });
    await send(['x']);
    await started.opened;
    skip(6 * MINUTE);
    expect(await jms.health()).toMatchObject(down(/groupBy/));
  });

  test('while the subscription is lost with the same message again and again', async () => {
    const transport = fallible();
    const last = blocker();
    let deliveries = 0;
    const handler = () => {
      deliveries++;
      return deliveries > 3 ? last.opened : transport.cancelLastConsumer();
    };
    const clientOptions = { transport, reconnect: { initialDelay: 1 } };
    const { jms, send } = await listening(handler, { retry: { suspectAfter: Infinity } }, { clientOptions });
    await send(['x']);
    await until(() => deliveries).toBe(4);
    expect(await jms.health()).toMatchObject({ ...down(/lost 3 times.*cancelled/), listeners: [{ state: 'running' }] });
    last.open();
    await until(() => jms.health()).toMatchObject({ status: 'up' });
  });

  test('while each new subscription is lost before its first delivery', async () => {
    const transport = fallible();
    skip(0);
    const { jms, container } = await listening(
      () => undefined,
      {},
      { clientOptions: { transport, reconnect: { initialDelay: 1 } } },
    );
    for (const losses of [1, 2, 3]) {
      transport.cancelLastConsumer();
      await until(() => [jms.events.listenerError.length, container.state]).toEqual([losses, 'running']);
    }
    expect(await jms.health()).toMatchObject(down(/lost 3 times/));
    skip(2_000);
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });

  test('while the transport names a stall', async () => {
    const broker = memory();
    let stall = new JmsError('BROKER_REFUSED', 'Partition 2 has no leader.');
    const connect = async (...login) => {
      const connection = await broker.connect(...login);
      const openSession = connection.openSession.bind(connection);
      connection.openSession = async (mode) => {
        const session = await openSession(mode);
        const subscribe = session.subscribe.bind(session);
        session.subscribe = async (plan) => Object.assign(await subscribe(plan), { stallReason: () => stall });
        return session;
      };
      return connection;
    };
    const { jms } = await listening(() => undefined, {}, { clientOptions: { transport: { connect } } });
    expect(await jms.health()).toMatchObject(down(/Partition 2 has no leader/));
    stall = undefined;
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });
});

describe('the status stays up', () => {
  test.each([
    ['keeps no message waiting', {}, [1]],
    ['leaves other handlers free', { concurrency: 2 }, [1, 2]],
    ['is within its timeout', { timeout: 60 * MINUTE }, [1, 2]],
  ])('while a slow handler %s', async (_title, options, payloads) => {
    const slow = blocker();
    const { jms, send } = await listening((n) => (n === 1 ? slow.opened : undefined), options);
    await send(payloads);
    await until(() => entryOf(jms)).toMatchObject({ inFlight: 1, handled: options.concurrency ? 1 : 0 });
    skip(30 * MINUTE);
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });

  test('during and after a long pause', async () => {
    const slow = blocker();
    const { jms, container, send } = await listening(() => slow.opened);
    await send([1, 2]);
    await until(() => entryOf(jms)).toMatchObject({ inFlight: 1 });
    container.pause();
    skip(30 * MINUTE);
    expect(await jms.health()).toMatchObject({ status: 'up' });
    container.resume();
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });
});
