import { inspect } from 'node:util';
import { CachingConnectionFactory, ConnectionFactory, createJms } from 'jmskit';
import { describe, expect, test } from 'vitest';
import { parseHosts } from '../../src/client/hosts.js';
import { readBrokerUrl } from '../../src/client/url.js';
import { failureOf, range, thrownBy } from '../support/async.js';
import { recordingClient } from '../support/clients.js';
import { serve } from '../support/proxy.js';

const reconnectAt = (url, reconnect) =>
  new CachingConnectionFactory(new ConnectionFactory({ url }), { reconnect }).reconnect;
const refusalOf = (url) => thrownBy(() => createJms({ url }));
const delays = (initialDelay, multiplier, maxDelay) => ({ initialDelay, multiplier, maxDelay });

describe('reconnecting', () => {
  test.each([
    ['failover:(tcp://a:61616)?randomize=false&maxReconnectAttempts=10', { ...delays(100, 2, 5_000), maxAttempts: 10 }],
    [
      'failover://(tcp://a,tcp://b)?initialReconnectDelay=50&maxReconnectDelay=900&reconnectDelayExponent=1.5',
      delays(50, 1.5, 900),
    ],
    ['failover:tcp://a,tcp://b?initialReconnectDelay=8000', delays(8_000, 2, 8_000)],
    [
      'failover:(tcp://a)?useExponentialBackOff=false&initialReconnectDelay=700&maxReconnectDelay=1',
      delays(700, 1, 5_000),
    ],
    ['failover:(stomp://a,stomp://b)?maxReconnectAttempts=-1', { maxAttempts: Infinity }],
    [
      '(tcp://a,tcp://b)?ha=true&reconnectAttempts=-1&retryInterval=1000',
      { ...delays(1_000, 1, 5_000), maxAttempts: Infinity },
    ],
    [
      'tcp://a?retryInterval=10;retryIntervalMultiplier=3.0;maxRetryInterval=90;reconnectAttempts=4;',
      { ...delays(10, 3, 90), maxAttempts: 4 },
    ],
    [
      'failover:(amqp://a)?failover.initialReconnectDelay=0&failover.maxReconnectAttempts=2',
      { initialDelay: 100, maxAttempts: 2 },
    ],
    [
      'amqp://a?failover.reconnectDelay=30&failover.initialReconnectDelay=5&failover.reconnectBackOffMultiplier=4',
      delays(30, 4, 5_000),
    ],
  ])('%s', (url, settings) => expect(reconnectAt(url)).toMatchObject(settings));

  test.each([
    'failover:(tcp://a)?maxReconnectAttempts=0',
    'tcp://a?reconnectAttempts=0',
    'amqp://a?failover.maxReconnectAttempts=0',
  ])('is off with %s, unless the option turns it on', (url) => {
    expect(reconnectAt(url)).toBeUndefined();
    expect(reconnectAt(url, { maxDelay: 1 })).toMatchObject({ maxAttempts: Infinity, maxDelay: 1 });
  });

  test('each option overrides its own parameter', () => {
    const url = 'failover:(tcp://a)?maxReconnectAttempts=10&initialReconnectDelay=7';
    expect(reconnectAt(url, { maxAttempts: 2 })).toMatchObject({ maxAttempts: 2, initialDelay: 7 });
    expect(reconnectAt(url, false)).toBeUndefined();
  });
});

describe('a host', () => {
  test.each([
    ['tcp://a', { port: 61_616, secure: false }],
    ['NIO+SSL://a', { port: 61_616, secure: true }],
    ['ssl://a:1', { port: 1, secure: true }],
    ['tcp://a?sslEnabled=true', { secure: true }],
    ['ssl://a?sslEnabled=false', { secure: true }],
    ['amqp://a?amqp.idleTimeout=60000&amqp.vhost=v', { parameters: { heartbeat: 30_000, vhost: 'v' } }],
    ['amqp://a?amqp.idleTimeout=500', { parameters: { heartbeat: 1_000 } }],
    ['amqp://a?amqp.idleTimeout=0', { parameters: { heartbeat: 0 } }],
    ['amqp10://a?heartbeat=7&amqp.idleTimeout=60000', { parameters: { heartbeat: 7 } }],
    ['tcp://a?wireFormat.maxInactivityDuration=30000', { parameters: { heartbeat: 15_000 } }],
    ['tcp://a?connectionTTL=8000&clientFailureCheckPeriod=1000', { parameters: { heartbeat: 4_000 } }],
    ['tcp://a?clientFailureCheckPeriod=-1', { parameters: { heartbeat: 0 } }],
  ])('%s', (url, address) => expect(readBrokerUrl(url).address).toMatchObject(address));

  test.each([
    'amqp://a?jms.username=me@example.com&jms.password=p%26@;q=',
    'failover:(tcp://a)?jms.userName=me@example.com&jms.password=p%26@;q=',
    '(tcp://a)?user=me@example.com;password=p%26@%3Bq=',
    'failover:(amqp://me%40example.com:p%26%40%3Bq=@a)?jms.username=other&jms.password=other',
  ])('logs in by %s', (url) => {
    expect(parseHosts(url)[0].login).toEqual({ username: 'me@example.com', password: 'p&@;q=' });
  });

  test("has the list's nested parameters, unless it has its own", () => {
    const hosts = parseHosts(
      'failover:(amqp://a?amqp.vhost=x,y,amqp://b)?failover.nested.amqp.vhost=v&nested.jms.clientID=(id)',
    );
    expect(hosts.map(({ java }) => java)).toEqual([
      { vhost: 'x,y', clientId: '(id)' },
      { vhost: 'v', clientId: '(id)' },
    ]);
  });

  test('is first in its written order, unless the URL asks for a random one', () => {
    const firstOf = (query) =>
      new Set(range(60).map(() => parseHosts(`failover:(tcp://a@a,tcp://b@b)${query}`)[0].login.username));
    expect(firstOf('')).toEqual(new Set(['a']));
    expect(firstOf('?maxReconnectAttempts=1')).toEqual(new Set(['a']));
    expect(firstOf('?randomize=true')).toEqual(new Set(['a', 'b']));
    expect(firstOf('?failover.randomize=true')).toEqual(new Set(['a', 'b']));
  });

  test('that stays silent is given up after the connect timeout', async () => {
    const { url } = await serve(() => undefined, 'tcp');
    const factory = new ConnectionFactory({ url: `${url}?connectionTimeout=50` });
    expect(await failureOf(factory.createConnection())).toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('50 ms'),
    });
  });
});

test('the option overrides the client id of the URL, and printing shows no password', () => {
  const url = 'failover:(amqp://a)?jms.clientID=fromUrl&jms.username=u&jms.password=marker';
  expect(new ConnectionFactory({ url }).clientId).toBe('fromUrl');
  expect(new ConnectionFactory({ url, clientId: 'own' }).clientId).toBe('own');
  expect(
    inspect([new ConnectionFactory({ url }), recordingClient({ url })], { depth: 10, showHidden: true }),
  ).not.toContain('marker');
});

test("the URL's timeout is the default of each send", async () => {
  const url = `failover:(${(await serve(() => undefined, 'tcp')).url})?timeout=40`;
  await expect(recordingClient({ url }).template.convertAndSend('q', 'x')).rejects.toThrow('40 ms');
  const own = recordingClient({ url, defaults: { send: { timeout: 60 } } });
  await expect(own.template.convertAndSend('q', 'x')).rejects.toThrow('60 ms');
});

describe('a refusal', () => {
  test('names every parameter without a counterpart once, with its alternative and without its value', () => {
    const hosts =
      'ssl://a?soLinger=marker&trustStorePassword=marker,ssl://b?soLinger=marker&wireFormat.cacheSize=marker';
    const { code, message } = refusalOf(
      `failover:(${hosts})?priorityBackup=true&nested.jms.prefetchPolicy.all=marker&randomize=false`,
    );
    expect(code).toBe('INVALID_ARGUMENT');
    expect(message).toContain(
      "'priorityBackup', 'nested.jms.prefetchPolicy.all', 'soLinger', 'trustStorePassword', 'wireFormat.cacheSize'. ",
    );
    expect(message).toContain("In place of 'trustStorePassword', use the option 'tls'");
    expect(message).toContain("'nested.jms.prefetchPolicy.all', use a listener's option 'prefetch'");
    expect(message).not.toMatch(/marker|randomize/);
  });

  test.each([
    ['tcp://a?maxReconnectAttempts=-2', "'maxReconnectAttempts' must be a whole number, -1 or more"],
    ['tcp://a?randomize=marker', "'randomize' must be true or false"],
    ['tcp://a?retryIntervalMultiplier=0.5', '1 or more'],
    ['tcp://a?jms.clientID=marker%00', "'clientId'"],
    ['tcp://a?password=marker', "needs a 'username'"],
    ['tcp://a?user=u&password=a&marker', 'Percent-encode'],
    ['tcp://a?user=u&password=a&marker!=b', 'Percent-encode'],
    ['tcp://u:1?marker@a', 'not of the form'],
    ['failover:(tcp://u:1)?marker@a)', 'Percent-encode'],
    ['(tcp://a?sslEnabled=true,tcp://b)', 'all or none use TLS'],
    ['failover:(tcp://a,stomp://b)', 'same scheme'],
    ['failover:(kafka://a)?amqp.vhost=marker', "'amqp.vhost'"],
    ['failover:(stomp://a)?sslEnabled=true', "'sslEnabled'"],
    ['rabbitmq://a?jms.clientID=marker', "'jms.clientID'"],
    ['tcp://a?initialConnectAttempts=-1', 'retryFirstConnection'],
  ])('of %s', (url, text) => {
    const error = refusalOf(url);
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) });
    expect(inspect(error)).not.toContain('marker');
  });
});
