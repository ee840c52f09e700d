import { randomBytes } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import {
  asByte,
  asChar,
  asDouble,
  asFloat,
  asInt,
  asLong,
  asShort,
  queue,
  topic,
  bytesMessage,
  emptyMessage,
  mapMessage,
  streamMessage,
  textMessage,
  type Message,
  type SendOptions,
} from '../../index.js';
import { holds, like, same } from './checks.js';
import { PATIENT, bodies, given, scenario, unique, type Scenario, type Subject } from './subject.js';

async function roundTrip(subject: Subject, message: Message, options?: SendOptions) {
  const name = unique();
  await subject.template.send(name, message, options);
  return subject.next(name);
}

const arrivesUnchanged = (message: Message) => async (subject: Subject) =>
  same((await roundTrip(subject, message)).body, message.body);

const VALUES = ['text', '1', ' <&>\r\n日', NaN, 7, 2 ** 40, 2n ** 60n, 1.5, true, null, Uint8Array.of(1, 2)];

const BODIES: Scenario[] = [
  ...['plain', '', 'naïve 日本語 🦆', 'line\r\nbreaks'].map((text) =>
    scenario(`text ${JSON.stringify(text)} arrives unchanged`, arrivesUnchanged(textMessage(text))),
  ),
  given(
    [(traits) => traits.carriesNulInText],
    'text with NUL arrives whole',
    arrivesUnchanged(textMessage('nul \0 inside')),
  ),
  ...[[], [0, 255, 0, 128]].map((values) =>
    scenario(`bytes [${values.join()}] arrive unchanged`, arrivesUnchanged(bytesMessage(Uint8Array.from(values)))),
  ),

  scenario('bytes of a textual content type stay bytes', async (subject) => {
    const received = await roundTrip(subject, bytesMessage(Buffer.from('{}'), { contentType: 'application/json' }));
    like(received, { contentType: 'application/json', body: { kind: 'bytes' } });
  }),

  scenario('5 MB of bytes, and of multi-byte text, arrive unchanged', async (subject) => {
    const bytes = randomBytes(5_000_000);
    const text = 'é日🦆'.repeat(560_000);
    const { body } = await roundTrip(subject, bytesMessage(bytes));
    holds(body.kind === 'bytes' && bytes.equals(body.value), 'the bytes are the same');
    holds((await roundTrip(subject, textMessage(text))).body.value === text, 'the text is the same');
  }),

  scenario('an empty message stays empty', async (subject) => {
    const received = await roundTrip(subject, emptyMessage({ properties: { signal: 'go' } }));
    like(received, { body: { kind: 'empty', value: undefined }, properties: { signal: 'go' } });
  }),

  given(['mapMessages'], 'a map keeps its values and their types', async (subject) => {
    const plain = VALUES.map((value, index) => [`key${index}`, value] as const);
    const received = await roundTrip(subject, mapMessage([...plain, ['small', asByte(1)], ['letter', asChar('x')]]));
    same(received.body, { kind: 'map', value: new Map<string, unknown>([...plain, ['small', 1], ['letter', 'x']]) });
    same(received.wireTypes, { entries: { small: 'byte', letter: 'char' } });
  }),

  given(['streamMessages'], 'a stream keeps its values, their order and their types', async (subject) => {
    const received = await roundTrip(subject, streamMessage([asDouble(3), ...VALUES]));
    same(received.body, { kind: 'stream', value: [3, ...VALUES] });
    same(received.wireTypes, { entries: { 0: 'double' } });
  }),

  given(['mapMessages'], 'a map may be empty', arrivesUnchanged(mapMessage({}))),
  given(['streamMessages'], 'a stream may be empty', arrivesUnchanged(streamMessage([]))),

  scenario('changing the bytes after the call does not change what is sent', async ({ template }) => {
    const name = unique();
    const bytes = Uint8Array.of(1, 2, 3);
    const sending = template.convertAndSend(name, bytes);
    bytes.fill(9);
    await sending;
    same(await template.receiveAndConvert(name, PATIENT), Uint8Array.of(1, 2, 3));
  }),
];

const HEADERS: Scenario[] = [
  scenario('a message is persistent, of normal priority, and has the id that the send gave', async (subject) => {
    const name = unique();
    const before = Date.now();
    const { messageId, ...position } = await subject.template.send(name, textMessage('x'));
    const received = await subject.next(name);
    const { timestamp = 0, ...rest } = received;
    holds(messageId.startsWith('ID:'), 'the id starts with ID:');
    holds(timestamp >= before && timestamp <= Date.now(), 'the timestamp is that of the send');
    same(rest, {
      body: { kind: 'text', value: 'x' },
      properties: {},
      messageId,
      ...position,
      persistent: true,
      priority: 4,
      destination: queue(name),
      redelivered: false,
      deliveryCount: 1,
    });
    holds(Object.isFrozen(received) && Object.isFrozen(received.properties), 'the message is frozen');
  }),

  ...[queue('replies'), topic('replies')].map((replyTo) =>
    scenario(`headers arrive as they were set, with a reply ${replyTo.kind}`, async (subject) => {
      const headers = {
        messageId: 'order-1',
        correlationId: 'a:b\\c\nd',
        type: 'mail',
        persistent: false,
        contentType: 'text/csv',
        timestamp: 1_700_000_000_000,
        replyTo,
      };
      like(await roundTrip(subject, textMessage('x', headers)), headers);
    }),
  ),

  scenario("options override the message's headers and add to its properties", async (subject) => {
    const message = textMessage('x', { type: 'own', correlationId: 'own', properties: { a: 1, b: 1 } });
    const postProcess = (sent: Message) => ({ ...sent, properties: { ...sent.properties, c: sent.type ?? null } });
    const received = await roundTrip(subject, message, { type: 'option', properties: { b: 2 }, postProcess });
    like(received, { type: 'option', correlationId: 'own', properties: { a: 1, b: 2, c: 'option' } });
  }),

  given(['groups'], 'the group and its sequence arrive', async (subject) => {
    const group = { groupId: 'g', groupSequence: 3 };
    like(await roundTrip(subject, textMessage('x'), group), group);
  }),

  given(['priority'], 'an urgent message overtakes, and equals keep their order', async (subject) => {
    const name = unique();
    for (const [text, priority] of Object.entries({ low: 0, first: 4, urgent: 9, second: 4 })) {
      await subject.template.convertAndSend(name, text, { priority });
    }
    const received = (await subject.take(name, 4)).map(({ body, priority }) => [body.value, priority]);
    same(received, Object.entries({ urgent: 9, first: 4, second: 4, low: 0 }));
  }),

  given(['expiry'], 'an expired message is not delivered', async (subject) => {
    const name = unique();
    const before = Date.now();
    const timeToLive = 100 * 86_400_000;
    await subject.template.convertAndSend(name, 'stale', { timeToLive: 50 });
    await subject.template.convertAndSend(name, 'fresh', { timeToLive });
    await setTimeout(100);
    const { body, expiration = 0 } = await subject.next(name);
    same(body.value, 'fresh');
    holds(expiration >= before + timeToLive, 'the expiry arrives');
    await subject.expectEmpty(name);
  }),

  given(
    ['deliveryDelay'],
    'a delayed message comes no sooner than its time, and holds up no other',
    async (subject) => {
      const { template } = subject;
      const name = unique();
      await template.convertAndSend(name, 'tomorrow', { deliveryDelay: 86_400_000 });
      await template.convertAndSend(name, 'now');
      const sentAt = Date.now();
      await template.convertAndSend(name, 'soon', { deliveryDelay: 1_000 });
      const received = await subject.take(name, 2);
      holds(Date.now() - sentAt >= 990, 'the delay has passed');
      same(bodies(received), ['now', 'soon']);
      same(received[1]?.properties, {});
      await subject.expectEmpty(name);
    },
  ),

  given(['duplicateDetection'], 'of the sends with one duplicate id, only the first arrives', async (subject) => {
    const name = unique();
    const duplicateId = `${unique()} ../é`;
    for (const text of ['first', 'repeat']) {
      await (await subject.session()).createProducer(name).send(textMessage(text), { duplicateId });
    }
    await (await subject.session()).createProducer(name).send(textMessage('other'), { duplicateId: unique() });
    same(bodies(await subject.take(name, 2)), ['first', 'other']);
  }),
];

const PROPERTIES: Scenario[] = [
  scenario('property values arrive exactly', async (subject) => {
    const properties = {
      text: 'a:b\\c\n🦆',
      blank: '',
      padded: ' a, ~7e\r\0 ',
      'a:b\\c é': 'name',
      destination: 'a header of STOMP',
      Case: 1,
      case: 2,
      negativeZero: -0,
      yes: true,
      no: false,
      nothing: null,
      zero: 0,
      int: -(2 ** 31),
      long: 2 ** 31,
      safe: Number.MAX_SAFE_INTEGER,
      justPastSafe: 2n ** 53n + 1n,
      least: -(2n ** 63n),
      most: 2n ** 63n - 1n,
      fraction: 0.1,
      huge: 1e300,
      infinite: -Infinity,
      notANumber: NaN,
      'hyphen-ated': 1,
      hasOwnProperty: 2,
      ['__proto__']: 3,
    };
    const received = await roundTrip(subject, textMessage('x', { properties }));
    same(new Map(Object.entries(received.properties)), new Map(Object.entries(properties)));
    same(received.wireTypes, undefined);
  }),

  scenario('a forwarded message keeps its wire types', async (subject) => {
    const properties = {
      b: asByte(-1),
      s: asShort(300),
      i: asInt(5),
      l: asLong(5),
      big: 5n,
      f: asFloat(0.5),
      d: asDouble(5),
    };
    const first = await roundTrip(subject, textMessage('x', { properties }));
    const forwarded = await roundTrip(subject, first, { properties: { hop: 2 } });
    same(forwarded.properties, { b: -1, s: 300, i: 5, l: 5, big: 5, f: 0.5, d: 5, hop: 2 });
    same(forwarded.wireTypes?.properties, { b: 'byte', s: 'short', l: 'long', big: 'long', f: 'float', d: 'double' });
  }),
];

export const messages = [...BODIES, ...HEADERS, ...PROPERTIES];
