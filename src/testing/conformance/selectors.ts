import { asFloat, textMessage, type Destination, type MessageHeaders } from '../../index.js';
import { failsWith, like, same } from './checks.js';
import { BRIEF, PATIENT, bodies, given, scenario, takeWith, unique, type Scenario, type Subject } from './subject.js';

const HIT = {
  messageId: 'ID:hit',
  correlationId: "it's",
  type: 'parcel',
  persistent: false,
  timestamp: 2_000,
  properties: {
    n: 255,
    weight: 2.5,
    ratio: asFloat(0.5),
    big: 2n ** 60n,
    city: "O'Fallon",
    urgent: true,
    mode: 'express',
    homeTown: 'Tromsø ~',
  },
};
const MISS = {
  timestamp: 1_000,
  properties: { n: 1, weight: 1.5, ratio: asFloat(1), big: 1n, city: 'Oslo', urgent: false, note: 'x' },
};

const EQUALITIES = [
  'n = 0xFF',
  'n = 0377',
  'n = 0b1111_1111',
  '255L = n',
  'n <> 1',
  'weight = 25e-1d',
  'ratio = .5f',
  'big = 1152921504606846976',
  "city = 'O''Fallon'",
  "city LIKE 'O_F%'",
  "city NOT IN ('Oslo', 'Rome')",
  "homeTown = 'Tromsø ~' AND homeTown LIKE '%ø %'",
  'urgent',
  'NOT (urgent = FALSE)',
  "((urgent) OR (n = 7 AND mode = 'slow'))",
  'note IS NULL',
  "JMSType = 'parcel'",
  "JMSCorrelationID = 'it''s'",
  "JMSMessageID = 'ID:hit'",
  "JMSDeliveryMode = 'NON_PERSISTENT'",
];
const ORDERS = [
  'n > 5',
  'weight > 2',
  'weight < 1e21 AND 5 < n',
  'n NOT BETWEEN -1 AND 254',
  'big > -9223372036854775808 AND urgent',
];
const ARITHMETIC = ['n * 2 - 10 BETWEEN 400 AND 600', 'n > weight'];

async function picksTheHit(
  subject: Subject,
  kind: Destination['kind'],
  selector: string,
  miss: MessageHeaders,
  hit: MessageHeaders,
) {
  const session = await subject.session();
  const destination = { kind, name: unique() };
  const consumer = await session.createConsumer(destination, { selector });
  const producer = session.createProducer(destination);
  await producer.send(textMessage('miss', miss));
  await producer.send(textMessage('hit', hit));
  same(bodies(await takeWith(consumer, 1)), ['hit']);
}

function on(kind: Destination['kind']): Scenario[] {
  const selecting = (
    selector: string,
    needs: Scenario['needs'],
    miss: MessageHeaders = MISS,
    hit: MessageHeaders = HIT,
  ) =>
    given([`${kind}Selectors`, ...needs], `on a ${kind}: ${selector}`, (subject) =>
      picksTheHit(subject, kind, selector, miss, hit),
    );
  return [
    ...EQUALITIES.map((selector) => selecting(selector, [])),
    ...ORDERS.map((selector) =>
      selecting(selector, [(traits) => !traits.selectsOnText.includes(kind) || traits.ordersText]),
    ),
    ...ARITHMETIC.map((selector) => selecting(selector, [(traits) => !traits.selectsOnText.includes(kind)])),
    selecting('JMSPriority < 3', ['priority'], {}, { priority: 2 }),
    selecting("JMSXGroupID = 'g'", ['groups'], {}, { groupId: 'g' }),
    given([`${kind}Selectors`], `on a ${kind}: JMSTimestamp`, (subject) => {
      const byOwnClock = `JMSTimestamp > ${Date.now() - 60_000} AND urgent`;
      return picksTheHit(
        subject,
        kind,
        subject.traits.selectsOnOwnClock.includes(kind) ? byOwnClock : 'JMSTimestamp > 1500',
        MISS,
        HIT,
      );
    }),
  ];
}

export const selectors: Scenario[] = [
  ...on('queue'),
  ...on('topic'),

  given(['queueSelectors'], 'messages that do not match stay on the queue, unmarked', async (subject) => {
    const { template } = subject;
    const name = unique();
    for (const n of [1, 2, 3]) await template.convertAndSend(name, n, { properties: { n } });
    same(await template.receiveAndConvert(name, { selector: 'n = 2', ...PATIENT }), 2);
    same(await template.receive(name, { selector: 'n = 2', ...BRIEF }), undefined);
    like(
      await subject.take(name, 2),
      ['1', '3'].map((value) => ({ body: { value }, redelivered: false })),
    );
  }),

  scenario('a malformed selector is refused wherever it is given', async (subject) => {
    const session = await subject.session();
    const options = { selector: 'n = = 1' };
    const listen = async () => subject.client().listen(unique(), () => undefined, options);
    await failsWith(subject.template.receive(unique(), options), 'INVALID_SELECTOR');
    await failsWith(session.createConsumer(unique(), options), 'INVALID_SELECTOR');
    await failsWith(listen(), 'INVALID_SELECTOR');
  }),

  scenario('a blank selector is none', async (subject) => {
    const name = await subject.queueWith(['x']);
    same(await subject.template.receiveAndConvert(name, { selector: ' ', ...PATIENT }), 'x');
  }),
];
