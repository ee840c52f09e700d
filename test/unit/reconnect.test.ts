import { inspect } from 'node:util';
import { CachingConnectionFactory, ConnectionFactory, createJms } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { parseHosts } from '../../src/client/hosts.js';
import { backoffDelay } from '../../src/support/backoff.js';
import { failureOf, range, thrownBy, until } from '../support/async.js';
import { BRIEF, closeLater, recordingClient } from '../support/clients.js';
import { fallible } from '../support/fallible.js';

const QUICK = { initialDelay: 1, maxDelay: 10 };

async function started(reconnect) {
  const transport = fallible();
  const seen = [];
  const jms = recordingClient({ transport, reconnect: reconnect !== false && { ...QUICK, ...reconnect } });
  const container = jms.listen('q', (payload) => void seen.push(payload));
  await jms.start();
  const cut = async (refusal) => {
    transport.cut(refusal);
    await until(() => jms.events.disconnected.length).toBe(1);
  };
  return { transport, jms, container, seen, cut };
}

test('delays grow to their limit, and vary there too', () => {
  const delaysAt = (failure) =>
    range(50).map(() => backoffDelay({ initialDelay: 100, multiplier: 2, maxDelay: 6_000 }, failure));
  for (const [failure, least, most] of [
    [1, 100, 120],
    [3, 400, 480],
    [2_000, 5_000, 6_000],
  ]) {
    const delays = delaysAt(failure);
    expect([Math.min(...delays) >= least, Math.max(...delays) <= most, new Set(delays).size > 1]).toEqual([
      true,
      true,
      true,
    ]);
  }
});

test('a client without listeners connects again by itself, and tells of each failure', async () => {
  const transport = fallible();
  const jms = recordingClient({ transport, reconnect: QUICK });
  await jms.start();
  transport.cut('CONNECTION_FAILED');
  await until(() => jms.events.reconnectFailed.slice(0, 3).map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
  transport.refusal = undefined;
  await until(() => jms.events.connected.length).toBe(2);
});

test('waiting sends are bounded in bytes, and a send that leaves makes room', async () => {
  const { transport, jms, seen, cut, container } = await started({ maxWaitingBytes: 2_500 });
  await cut('CONNECTION_FAILED');
  const send = (text, options) => jms.template.convertAndSend('q', text.repeat(1_000), options);
  const cancel = new AbortController();
  const first = send('a');
  const second = failureOf(send('b', { signal: cancel.signal }));
  expect(await failureOf(send('c'))).toMatchObject({
    outcome: 'failed',
    message: expect.stringMatching(/maxWaitingBytes.*away|maxWaitingBytes.*cut/),
  });
  expect(container.state).toBe('recovering');
  cancel.abort();
  expect(await second).toMatchObject({ code: 'ABORTED', outcome: 'failed' });
  const last = send('d');
  transport.refusal = undefined;
  await Promise.all([first, last]);
  await until(() => seen.map(([letter]) => letter)).toEqual(['a', 'd']);
});

test('a refused login fails waiting sends at once, while listeners keep trying', async () => {
  const { transport, jms, seen, cut } = await started();
  await cut('CONNECTION_FAILED');
  const failing = failureOf(jms.template.convertAndSend('q', 'never'));
  transport.refusal = 'AUTHENTICATION_FAILED';
  expect(await failing).toMatchObject({ code: 'AUTHENTICATION_FAILED', outcome: 'failed' });
  transport.refusal = undefined;
  await jms.template.convertAndSend('q', 'later');
  await until(() => seen).toEqual(['later']);
});

test.each([[{ maxAttempts: 3 }], [false]])(
  'with reconnect: %j, it gives up until it is asked again',
  async (reconnect) => {
    const { transport, jms, container, seen, cut } = await started(reconnect);
    await cut('CONNECTION_FAILED');
    await until(() => container.state).toBe('failed');
    expect(transport.attempts).toBe(reconnect ? 4 : 1);
    expect(await failureOf(jms.template.convertAndSend('q', 'x'))).toMatchObject({
      code: 'CONNECTION_FAILED',
      outcome: 'failed',
    });
    transport.refusal = undefined;
    expect(await jms.health()).toMatchObject({ status: 'down', reason: expect.stringContaining("listener 'q'") });
    await Promise.all([container.start(), jms.template.convertAndSend('q', 'y')]);
    await until(() => seen).toEqual(['y']);
    expect(await jms.health()).toMatchObject({ status: 'up' });
  },
);

test.each([true, false])(
  'closing in an outage fails what waits and ends the attempts (own pool: %s)',
  async (ownsPool) => {
    const transport = fallible();
    const pool = () =>
      closeLater(new CachingConnectionFactory(new ConnectionFactory({ transport }), { reconnect: QUICK }));
    const jms = recordingClient(ownsPool ? { transport, reconnect: QUICK } : { connectionFactory: pool() });
    jms.listen('q', () => undefined);
    await jms.start();
    transport.cut('CONNECTION_FAILED');
    await until(() => jms.events.reconnectFailed.length).toBeGreaterThan(0);
    const failing = failureOf(jms.template.convertAndSend('q', 'x'));
    await jms.close({ timeout: 50 });
    expect(await failing).toMatchObject({ code: 'CLOSED', outcome: 'failed' });
    const { attempts } = transport;
    await recordingClient({ url: 'memory://' }).template.receive('q', BRIEF);
    expect(transport.attempts).toBe(attempts);
  },
);

test.each([false, true])('a handler that stops at its signal settles nothing (transacted: %s)', async (transacted) => {
  const transport = fallible();
  const calls = [];
  const jms = recordingClient({ transport, reconnect: QUICK });
  const handler = (text, { signal }) => {
    calls.push(text);
    if (calls.length > 1) return undefined;
    return new Promise((resolve) => {
      signal.onabort = () => resolve();
    });
  };
  jms.listen('q', handler, { transacted, concurrency: 2 });
  await jms.start();
  await jms.template.convertAndSend('q', 'x');
  await until(() => calls).toEqual(['x']);
  transport.cancelLastConsumer();
  await until(() => calls).toEqual(['x', 'x']);
});

test('a receive waits through an outage, but not through close()', async () => {
  const { transport, jms, cut } = await started();
  await cut('CONNECTION_FAILED');
  const receiving = jms.template.receiveAndConvert('other', { timeout: Infinity });
  transport.refusal = undefined;
  await jms.template.convertAndSend('other', 'x');
  expect(await receiving).toBe('x');
  transport.cut('CONNECTION_FAILED');
  await until(() => jms.events.disconnected.length).toBe(2);
  const ending = jms.template.receive('other', { timeout: Infinity });
  await jms.close({ timeout: Infinity });
  expect(await ending).toBeUndefined();
});

test('health is down until the listeners have been started, and so after a start that failed', async () => {
  const transport = Object.assign(fallible(), { refusal: 'CONNECTION_FAILED' });
  const jms = recordingClient({ transport });
  jms.listen('q', () => undefined);
  await failureOf(jms.start());
  transport.refusal = undefined;
  expect(await jms.health()).toMatchObject({ status: 'down', reason: expect.stringContaining('not been started') });
  await jms.start();
  expect(await jms.health()).toMatchObject({ status: 'up' });
});

describe('failover', () => {
  test('tries last the host that has just lost a connection or failed an attempt', async () => {
    const hosts = range(3).map(() => fallible());
    const factory = new ConnectionFactory({ transport: hosts });
    const attemptsAfterConnecting = async () => {
      closeLater(await factory.createConnection());
      return hosts.map(({ attempts }) => attempts);
    };
    expect(await attemptsAfterConnecting()).toEqual([1, 0, 0]);
    hosts[0].cut();
    expect(await attemptsAfterConnecting()).toEqual([1, 1, 0]);
    hosts[1].cut();
    hosts[2].refusal = 'CONNECTION_FAILED';
    expect(await attemptsAfterConnecting()).toEqual([2, 1, 1]);
    hosts[0].cut();
    expect(await attemptsAfterConnecting()).toEqual([2, 2, 1]);
  });

  test('passes over a host that never answers, and stays with the one that did', async () => {
    const silent = {
      attempts: 0,
      connect() {
        silent.attempts++;
        return new Promise(() => undefined);
      },
    };
    const good = fallible();
    const factory = new ConnectionFactory({ transport: [silent, good] });
    for (const count of [1, 2]) {
      closeLater(await factory.createConnection({ timeout: 2_000 }));
      expect([silent.attempts, good.attempts]).toEqual([1, count]);
    }
  });

  test.each([
    'failover:(amqp+ssl://b-1.example:5671,amqp+ssl://b-2.example:5671)',
    'failover:(stomp+ssl://one:61614, stomp+ssl://two:61614?heartbeat=5000)?randomize=false',
    'failover://(amqp10://one,amqp10://two)?randomize=true',
    'FAILOVER:rabbitmq://one/vhost,rabbitmq://two/vhost',
  ])('%s has two hosts', (url) => expect(parseHosts(url)).toHaveLength(2));

  test.each([
    ['failover:()', 'of the form'],
    ['failover:(amqp10://u:marker@one', 'of the form'],
    ['failover:(amqp10://u:marker@one,)', 'no scheme'],
    ['failover:(amqp10://u:marker@one)?maxCacheSize=3', "'maxCacheSize'"],
    ['failover:(amqp10://u:a,marker@one)', 'broker URL'],
    [['amqp10+ssl://u:marker@one', 'amqp10://two'], 'same scheme'],
    [[], 'at least one'],
  ])('%j is refused', (url, text) => {
    const error = thrownBy(() => createJms({ url }));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) });
    expect(inspect(error)).not.toContain('marker');
  });
});

describe('with retryFirstConnection', () => {
  function whileAway(refusal, reconnect) {
    const transport = Object.assign(fallible(), { refusal });
    const jms = recordingClient({ transport, reconnect: { ...QUICK, retryFirstConnection: true, ...reconnect } });
    return { transport, jms, container: jms.listen('q', () => undefined) };
  }

  test('a broker that is there is awaited as usual', async () => {
    const { jms, container } = whileAway(undefined);
    await jms.start();
    expect(container.state).toBe('running');
  });

  test('a wrong password still fails the start', async () => {
    const { jms, container } = whileAway('AUTHENTICATION_FAILED');
    expect([(await failureOf(jms.start())).code, container.state]).toEqual(['AUTHENTICATION_FAILED', 'stopped']);
  });

  test('a wrong password that shows only later is in the health report', async () => {
    const { transport, jms } = whileAway('CONNECTION_FAILED');
    await jms.start();
    transport.refusal = 'AUTHENTICATION_FAILED';
    await until(async () => (await jms.health()).listeners).toMatchObject([
      { state: 'failed', reason: expect.stringContaining('The broker is away.') },
    ]);
    expect(jms.events.reconnectFailed.map(({ error }) => error.code)).toContain('AUTHENTICATION_FAILED');
  });

  test('the listeners give up with the last attempt', async () => {
    const { transport, jms, container } = whileAway('CONNECTION_FAILED', { maxAttempts: 4 });
    await jms.start();
    await until(() => container.state).toBe('failed');
    expect(transport.attempts).toBe(4);
  });

  test('a host that never answers holds up neither the start nor the close', async () => {
    const transport = { connect: (_options, deadline) => deadline.race(new Promise(() => undefined)) };
    const jms = recordingClient({ transport, reconnect: { retryFirstConnection: true } });
    const container = jms.listen('q', () => undefined);
    await jms.start(BRIEF);
    expect(container.state).toBe('starting');
    await jms.close();
    expect(container.state).toBe('stopped');
  });
});
