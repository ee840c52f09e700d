import { createRequire } from 'node:module';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { publishFrames } from '../../transports/rabbitmq/publish-frames.js';

const fromAmqplib = createRequire(createRequire(import.meta.url).resolve('amqplib'));
const defs = fromAmqplib('./lib/defs.js');
const { makeBodyFrame } = fromAmqplib('./lib/frame.js');

const short = fc.oneof(fc.string({ unit: 'binary', maxLength: 30 }), fc.constant('€'.repeat(85)));
const SHORT_FIELDS = 'contentType contentEncoding correlationId replyTo expiration messageId type appId'.split(' ');
const properties = fc.record(
  {
    ...Object.fromEntries(SHORT_FIELDS.map((name) => [name, short])),
    headers: fc.dictionary(short, short, { maxKeys: 2 }),
    deliveryMode: fc.constantFrom(1, 2),
    priority: fc.nat(9),
    timestamp: fc.maxSafeNat(),
  },
  { requiredKeys: [] },
);
const content = fc.uint8Array({ minLength: 1, maxLength: 4_088, size: 'max' }).map((bytes) => Buffer.from(bytes));
const message = fc.record({ exchange: short, routingKey: short, mandatory: fc.boolean(), properties, content });

test('the frames of a small message are those that amqplib writes', () => {
  fc.assert(
    fc.property(fc.nat(65_535), message, (channel, given) => {
      const expected = Buffer.concat([
        defs.encodeMethod(defs.BasicPublish, channel, given),
        defs.encodeProperties(defs.BasicProperties, channel, given.content.length, given.properties),
        makeBodyFrame(channel, given.content),
      ]);
      expect(publishFrames(channel, given).toString('hex')).toBe(expected.toString('hex'));
    }),
    { seed: 1, numRuns: 500 },
  );
});

test.each([
  ['no body', Buffer.alloc(0), {}],
  ['a body that may need two frames', Buffer.alloc(4_089), {}],
  ['a header that is not text', Buffer.of(1), { n: true }],
  ['long headers', Buffer.of(1), { note: 'x'.repeat(512) }],
])('a message with %s is left to amqplib', (_what, content, headers) => {
  const given = { exchange: '', routingKey: 'q', mandatory: true, properties: { headers }, content };
  expect(publishFrames(1, given)).toBeUndefined();
});
