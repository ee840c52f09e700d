import { once } from 'node:events';
import { leaveGroupV4 } from '@platformatic/kafka';
import { ConnectionFactory, JmsError, textMessage } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { failureOf, gate, range, until } from '../support/async.js';
import { BRIEF, PATIENT, closeLater, unique } from '../support/clients.js';
import { url } from '../support/target.js';
import { bareConnection, client, keysFor, membersOf, sharesOf } from './bare.js';

const COUNT = 30;

/** A queue with all its records, of one key, on the partition that moves when a second consumer joins. */
async function backlog(parameters = '') {
  const name = unique();
  const jms = client(`partitions=2&${parameters}`);
  const [groupId] = keysFor(1, 2);
  const send = (n) => jms.template.convertAndSend(name, n, { groupId });
  await Promise.all(range(COUNT).map(send));
  const log = [];
  const join = async (options = {}) => {
    const joiner = client();
    joiner.listen(name, (n) => void log.push(`new ${n}`), options);
    await joiner.start();
    return joiner;
  };
  /** The old owner has been told to release the partition, which nobody else has yet. */
  const isRevoking = () => until(() => sharesOf(`jmskit.${name}`)).toEqual([0, 1]);
  return { jms, name, log, send, join, isRevoking };
}

const rest = (from) =>
  range(COUNT)
    .slice(from)
    .map((n) => `new ${n}`);

const errorsOf = (jms) => jms.events.listenerError.map(({ error }) => error);

const HANDOVER_ERROR = { code: 'TIMEOUT', message: expect.stringMatching(/partition 1 of .*'handoverTimeout'/) };

const KINDS = [
  ['a listener', {}, 1],
  ['a concurrent listener', { concurrency: 4 }, 1],
  ['a batch listener', { batch: { size: 3 } }, 3],
  ['a transacted listener', { transacted: true }, 1],
  ['a transacted batch listener', { transacted: true, batch: { size: 3 } }, 3],
];

describe.each(KINDS)('when a partition moves away from %s', (_kind, options, size) => {
  const running = `${range(size)}`;

  test('its running handler finishes, and the new owner gets the rest', async () => {
    const { jms, name, log, join, isRevoking } = await backlog();
    const finish = gate();
    const handler = async (payload, { signal }) => {
      log.push(`start ${payload}`);
      await finish.opened;
      log.push(`${signal.aborted ? 'aborted' : 'end'} ${payload}`);
    };
    await jms.listen(name, handler, options).start();
    await until(() => log).toHaveLength(1);
    await join();
    await isRevoking();
    finish.open();
    await until(() => log).toEqual([`start ${running}`, `end ${running}`, ...rest(size)]);
    expect(errorsOf(jms)).toEqual([]);
  });

  test('its handler is aborted at handoverTimeout, which is reported, and it goes on with its other partition', async () => {
    const { jms, name, log, join } = await backlog('handoverTimeout=300');
    let reason;
    const handler = async (payload, { signal }) => {
      log.push(`start ${payload}`);
      if (reason) return;
      await once(signal, 'abort');
      reason = signal.reason;
      log.push('aborted');
    };
    await jms.listen(name, handler, options).start();
    await until(() => log).toHaveLength(1);
    await join();
    await until(() => log).toEqual([`start ${running}`, 'aborted', ...rest(0)]);
    expect(reason).toBeInstanceOf(JmsError);
    expect(reason).toMatchObject(HANDOVER_ERROR);
    const reported = options.transacted ? { code: 'TRANSACTION_ROLLED_BACK', cause: reason } : reason;
    expect(errorsOf(jms)).toMatchObject(range(size).map(() => reported));
    await jms.template.convertAndSend(name, 'kept', { groupId: keysFor(0, 2)[0] });
    await until(() => log.at(-1)).toBe('start kept');
    expect(await jms.health()).toMatchObject({ status: 'up' });
  });
});

describe.each([
  ['plain', {}],
  ['transacted', { transacted: true }],
])('a %s listener releases a partition without waiting for handoverTimeout', (_kind, options) => {
  const LONG_HANDOVER = 'handoverTimeout=600000';

  test('while a message waits for its next attempt', async () => {
    const { jms, name, log, join } = await backlog(LONG_HANDOVER);
    const handler = (n) => {
      log.push(`failed ${n}`);
      throw new Error('no');
    };
    await jms.listen(name, handler, { ...options, retry: { initialDelay: 600_000, maxDelay: 600_000 } }).start();
    await until(() => errorsOf(jms)).toHaveLength(1);
    await join();
    await until(() => log).toEqual(['failed 0', ...rest(0)]);
  });

  test('while it is paused, and starts none of its records when it resumes', async () => {
    const { jms, name, log, join } = await backlog(LONG_HANDOVER);
    const handler = (n) => {
      log.push(`old ${n}`);
      if (n === 0) container.pause();
    };
    const container = jms.listen(name, handler, options);
    await container.start();
    await until(() => log).toEqual(['old 0']);
    await join();
    await until(() => log).toEqual(['old 0', ...rest(1)]);
    container.resume();
    await jms.template.convertAndSend(name, 'kept', { groupId: keysFor(0, 2)[0] });
    await until(() => log).toEqual(['old 0', ...rest(1), 'old kept']);
  });

  test('while it holds a message, which is all that the new owner gets', async () => {
    const { jms, name, log, send, join } = await backlog(LONG_HANDOVER);
    const handled = [];
    const handler = (n) => {
      if (n === 0) throw new Error('no');
      handled.push(n);
    };
    await jms.listen(name, handler, { ...options, retry: { maxAttempts: 1 }, deadLetter: 'forbidden.dlq' }).start();
    await until(() => handled).toEqual(range(COUNT).slice(1));
    await join();
    await until(() => log).toEqual(['new 0']);
    await send('last');
    await until(() => log).toEqual(['new 0', 'new last']);
    expect(await jms.health()).toMatchObject({ status: 'up', listeners: [{ held: 0 }] });
  });
});

test('a partition that comes back before it was released is read on in order, and its handler is not aborted', async () => {
  const { jms, name, log, join, isRevoking } = await backlog();
  const finish = gate();
  const handler = async (n, { signal }) => {
    log.push(n);
    await finish.opened;
    if (signal.aborted) log.push('aborted');
  };
  await jms.listen(name, handler).start();
  await until(() => log).toEqual([0]);
  const joiner = await join();
  await isRevoking();
  await joiner.close();
  await until(() => sharesOf(`jmskit.${name}`)).toEqual([2]);
  finish.open();
  await until(() => log).toEqual(range(COUNT));
  expect(errorsOf(jms)).toEqual([]);
});

describe("a session's consumer with prefetch", () => {
  async function receiveFirst(name, parameters = '', mode = { acknowledge: 'client' }) {
    const connection = closeLater(await new ConnectionFactory({ url: `${url}?${parameters}` }).createConnection());
    const session = await connection.createSession(mode);
    const consumer = await session.createConsumer(name, { prefetch: 10 });
    const message = await consumer.receive(PATIENT);
    expect(message).toMatchObject({ offset: 0 });
    return { session, consumer, message };
  }

  test('loses what it has prefetched, and may still acknowledge what it has received', async () => {
    const { name, log, join, isRevoking } = await backlog();
    const { session, consumer, message } = await receiveFirst(name);
    await join();
    await isRevoking();
    expect(await consumer.receive(BRIEF)).toBeUndefined();
    expect(log).toEqual([]);
    await session.acknowledge(message);
    await until(() => log).toEqual(rest(1));
  });

  test('has its transaction rolled back when it commits after handoverTimeout', async () => {
    const { jms, name, log, join } = await backlog();
    const output = unique();
    const { session } = await receiveFirst(name, 'handoverTimeout=300', { transacted: true });
    await session.createProducer(output).send(textMessage('late'));
    await join();
    await until(() => log).toEqual(rest(0));
    expect(await failureOf(session.commit())).toMatchObject({ code: 'TRANSACTION_ROLLED_BACK' });
    expect(await jms.template.receive(output, BRIEF)).toBeUndefined();
  });

  test('is told when its acknowledgement comes after handoverTimeout', async () => {
    const { jms, name, log, join } = await backlog();
    const { session, consumer, message } = await receiveFirst(name, 'handoverTimeout=300');
    await join();
    await until(() => log).toEqual(rest(0));
    expect(await failureOf(session.acknowledge(message))).toMatchObject(HANDOVER_ERROR);
    await jms.template.convertAndSend(name, 'kept', { groupId: keysFor(0, 2)[0] });
    expect(await consumer.receive(PATIENT)).toMatchObject({ partition: 0 });
  });
});

test('a member that is expelled aborts its handler at once, and starts no prefetched record', async () => {
  const { jms, name, log } = await backlog('handoverTimeout=600000');
  const group = `jmskit.${name}`;
  let reason;
  const handler = async (n, { signal }) => {
    log.push(n);
    if (reason) return;
    await once(signal, 'abort');
    reason = signal.reason;
  };
  await jms.listen(name, handler).start();
  await until(() => log).toEqual([0]);
  const [{ memberId }] = await membersOf(group);
  await leaveGroupV4.api.async(await bareConnection(), group, [{ memberId }]);
  await until(() => log).toEqual([0, ...range(COUNT)]);
  expect(reason).toMatchObject({ code: 'CONNECTION_LOST', message: expect.stringContaining('UNKNOWN_MEMBER_ID') });
  expect(errorsOf(jms)).toContain(reason);
});
