import {
  asByte,
  asChar,
  asFloat,
  asInt,
  asLong,
  bytesMessage,
  dynamicDestinationResolver,
  mapDestinationResolver,
  mapMessage,
  queue,
  streamMessage,
  textMessage,
  topic,
} from 'jmskit';
import { describe, expect, test } from 'vitest';
import { thrownBy } from '../support/async.js';
import { recordingClient } from '../support/clients.js';

test.each([
  [() => textMessage(5), 'must be a string'],
  [() => textMessage('\ud800'), 'valid Unicode'],
  [() => bytesMessage('x'), 'Uint8Array'],
  [() => streamMessage('abc'), 'an array'],
  [() => streamMessage([undefined]), "entry '0'"],
  [() => mapMessage({ nested: {} }), "entry 'nested'"],
  [() => mapMessage(new Map([[1, 1]])), 'A key'],
  [() => textMessage('x', { priority: 10 }), 'from 0 to 9'],
  [() => textMessage('x', { correlationID: 'c' }), "no option 'correlationID'"],
  [() => textMessage('x', { contentType: 'a\r\nb' }), 'contentType'],
  [() => textMessage('x', { properties: { when: new Date() } }), 'an instance of Date'],
  [() => textMessage('x', { properties: { n: 2n ** 63n } }), 'Java long'],
  [() => textMessage('x', { properties: { JMSXGroupID: 'g' } }), "'groupId'"],
  [() => textMessage('x', { properties: { '': 1 } }), 'name of a property'],
  [() => textMessage('x', { properties: { c: asChar('c') } }), 'no char properties'],
  [() => asByte(128), 'byte cannot hold 128'],
  [() => asInt(1.5), 'int cannot hold 1.5'],
  [() => asLong(2 ** 53), 'long cannot hold'],
  [() => asFloat(1e300), 'float cannot hold'],
  [() => queue(''), 'name of a queue'],
  [() => topic('a\nb'), 'name of a topic'],
  [() => queue('x'.repeat(1_001)), '1000 characters'],
  [() => queue('q', { schema: {} }), 'Standard Schema'],
])('%s is refused', (call, text) => {
  expect(thrownBy(call)).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) });
});

test('a message holds plain values and shares nothing with its inputs', () => {
  const bytes = Uint8Array.of(1);
  const properties = { n: asLong(1), absent: undefined };
  const message = mapMessage({ bytes }, { properties, replyTo: 'replies' });
  bytes[0] = 2;
  properties.n = 2;
  expect(message).toStrictEqual({
    body: { kind: 'map', value: new Map([['bytes', Uint8Array.of(1)]]) },
    properties: { n: 1 },
    replyTo: queue('replies'),
    wireTypes: { properties: { n: 'long' } },
  });
});

test('a message put together by hand is checked when it is sent', async () => {
  const { template } = recordingClient({ url: 'memory://' });
  const sending = (changes) => template.send('q', { ...textMessage('x'), ...changes });
  await expect(sending({ priority: 99 })).rejects.toThrow("'priority'");
  await expect(sending({ colour: 'red' })).rejects.toThrow("no header 'colour'");
  await expect(sending({ body: { kind: 'text', value: 1 } })).rejects.toThrow('text message');
  await expect(template.send('q', 'x')).rejects.toThrow('textMessage()');
  await expect(template.send('q', textMessage('x'), { postProcess: () => undefined })).rejects.toThrow('postProcess');
});

describe('destination resolvers', () => {
  test('the dynamic one takes names as they are', () => {
    expect(dynamicDestinationResolver().resolve('a')).toEqual(queue('a'));
    expect(dynamicDestinationResolver({ kind: 'topic' }).resolve('a')).toEqual(topic('a'));
  });

  test('the map knows only its names, unless it has a fallback', () => {
    const names = { mails: 'prod.mails', news: topic('prod.news') };
    expect(['mails', 'news'].map(mapDestinationResolver(names).resolve)).toEqual([
      queue('prod.mails'),
      topic('prod.news'),
    ]);
    expect(thrownBy(() => mapDestinationResolver(names).resolve('toString')).code).toBe('NOT_FOUND');
    expect(mapDestinationResolver(names, { fallback: dynamicDestinationResolver() }).resolve('other')).toEqual(
      queue('other'),
    );
  });

  test('one applies to replyTo and to listeners, and the default dead-letter queue follows the real name', async () => {
    const jms = recordingClient({
      url: 'memory://',
      destinationResolver: mapDestinationResolver({ mails: 'real', replies: topic('r') }),
    });
    jms.listen('mails', () => Promise.reject(new Error('no')), { retry: { maxAttempts: 1 } });
    await jms.start();
    await jms.template.convertAndSend('mails', 'x', { replyTo: 'replies' });
    expect((await jms.template.receive(queue('real.DLQ'))).replyTo).toEqual(topic('r'));
  });
});
