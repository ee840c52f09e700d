import { textMessage, topic } from '../../index.js';
import { hasCode, reasonOf } from '../../support/errors.js';
import {
  assertEqual,
  assertFailsWith,
  assertMatches,
  assertThat,
  codeOf,
  eventually,
  failureOf,
} from './assertions.js';
import {
  SHORT_WAIT,
  ascending,
  bodies,
  nextWith,
  range,
  scenario,
  scenarioNeeding,
  takeWith,
  unique,
  type Fixture,
  type Scenario,
} from './fixture.js';

const DURABLE = { subscription: 'audit', durable: true };

const ifMissing = ({ traits }: Fixture) => (traits.reportsMissingSubscription ? 'NOT_FOUND' : undefined);
const durable = (name: string, run: Scenario['run']) =>
  scenarioNeeding(['durableSubscriptions'], `a durable subscription ${name}`, run);

const PLAIN: Scenario[] = [
  scenario('every subscriber gets each message, and none from before it subscribed', async (fixture) => {
    const news = topic(unique());
    await fixture.sendAll(news, ['unheard']);
    const subscribers = [
      await (await fixture.session()).createConsumer(news),
      await (await fixture.session()).createConsumer(news, { prefetch: 5 }),
    ];
    await fixture.sendAll(news, ['a', 'b']);
    for (const subscriber of subscribers) assertEqual(bodies(await takeWith(subscriber, 2)), ['a', 'b']);
  }),

  scenarioNeeding(
    ['noLocal', 'topicSelectors'],
    "noLocal leaves out the connection's own messages, whatever the selector",
    async (fixture) => {
      const session = await fixture.session();
      const news = topic(unique());
      const subscriber = await session.createConsumer(news, { noLocal: true, selector: 'a = 1 OR b = 1' });
      await session.createProducer(news).send(textMessage('own', { properties: { a: 1 } }));
      await fixture.template.convertAndSend(news, 'foreign', { properties: { a: 1 } });
      assertEqual(bodies(await takeWith(subscriber, 1)), ['foreign']);
    },
  ),
];

const DURABLES: Scenario[] = [
  durable('collects messages while its client is away', async (fixture) => {
    const news = topic(unique());
    const login = { clientId: unique() };
    const first = fixture.client(login);
    first.listen(news, () => undefined, DURABLE);
    await first.start();
    await first.close();
    await fixture.sendAll(news, ['a', 'b', 'c']);
    const consumer = await (await fixture.session({}, login)).createConsumer(news, DURABLE);
    assertEqual(bodies(await takeWith(consumer, 3)), ['a', 'b', 'c']);
  }),

  durable('keeps what was not acknowledged', async (fixture) => {
    const news = topic(unique());
    const session = await fixture.session({ acknowledge: 'client' }, { clientId: unique() });
    const consumer = await session.createConsumer(news, DURABLE);
    await fixture.sendAll(news, ['a', 'b']);
    const [first] = await takeWith(consumer, 2);
    await session.acknowledge(first);
    await consumer.close();
    await session.recover();
    const again = await nextWith(await session.createConsumer(news, DURABLE));
    assertMatches(again, { body: { value: 'b' }, redelivered: fixture.traits.marksTriedDurable });
  }),

  durable('has one consumer at a time, and ends only by unsubscribe()', async (fixture) => {
    const news = topic(unique());
    const session = await fixture.session({}, { clientId: unique() });
    const consumer = await session.createConsumer(news, DURABLE);
    await assertFailsWith(session.createConsumer(news, DURABLE), 'IN_USE');
    await assertFailsWith(session.unsubscribe('audit'), 'IN_USE');
    await consumer.close();
    await fixture.sendAll(news, ['dropped with it']);
    await session.unsubscribe('audit');
    assertEqual(await codeOf(session.unsubscribe('audit')), ifMissing(fixture));
    assertEqual(await (await session.createConsumer(news, DURABLE)).receive(SHORT_WAIT), undefined);
  }),

  scenarioNeeding(
    ['durableSubscriptions', 'topicSelectors'],
    'a durable subscription meets a new selector as declared',
    async (fixture) => {
      const news = topic(unique());
      const session = await fixture.session({}, { clientId: unique() });
      // Each text names the behaviour that would deliver it first.
      const publish = (text: string, n: number) => fixture.template.convertAndSend(news, text, { properties: { n } });
      await (await session.createConsumer(news, { ...DURABLE, selector: 'n = 1 OR n = 2' })).close();
      await publish('ignored', 1);
      await publish('filtersBacklog', 2);
      const consumer = await session.createConsumer(news, { ...DURABLE, selector: 'n = 2' });
      await publish('startsAfresh', 2);
      assertEqual((await nextWith(consumer)).body.value, fixture.traits.newSelector);
    },
  ),

  durable('needs a client id', async (fixture) => {
    const error = await failureOf((await fixture.session()).createConsumer(topic(unique()), DURABLE));
    if (hasCode(error, 'UNSUPPORTED_FEATURE')) throw error;
    assertThat(reasonOf(error).includes('clientId'), 'the error names the option');
  }),
];

const SHARED: Scenario[] = [
  ...(['sharedSubscriptions', 'sharedDurableSubscriptions'] as const).map((feature) =>
    scenarioNeeding(
      [feature],
      `${feature} divide their messages among their consumers, while another gets all`,
      async (fixture) => {
        const news = topic<number>(unique());
        const name = unique();
        const first: number[] = [];
        const second: number[] = [];
        const other: number[] = [];
        for (const list of [first, second, other]) {
          const jms = fixture.client();
          const subscription = list === other ? unique() : name;
          const options = { shared: true, durable: feature === 'sharedDurableSubscriptions', subscription };
          jms.listen(news, (n) => void list.push(n), options);
          await jms.start();
        }
        await fixture.sendAll(news, range(40));
        await eventually(() => assertEqual([ascending([...first, ...second]), other], [range(40), range(40)]));
        assertThat(
          !fixture.traits.spreadsMessages || (first.length > 0 && second.length > 0),
          'both consumers get some',
        );
      },
    ),
  ),

  scenarioNeeding(
    ['sharedSubscriptions'],
    'a shared subscription ends with its last consumer, and not before',
    async (fixture) => {
      const news = topic(unique());
      const session = await fixture.session();
      const options = { shared: true, subscription: unique() };
      const first = await session.createConsumer(news, options);
      const second = await session.createConsumer(news, options);
      await fixture.sendAll(news, ['kept']);
      await first.close();
      assertEqual(bodies(await takeWith(second, 1)), ['kept']);
      await fixture.sendAll(news, ['dropped']);
      await second.close();
      await eventually(async () => {
        await using consumer = await session.createConsumer(news, options);
        assertEqual(await consumer.receive(SHORT_WAIT), undefined);
      });
    },
  ),

  ...['without', 'with'].map((scope) =>
    scenarioNeeding(
      ['sharedDurableSubscriptions'],
      `a shared subscription can be durable ${scope} a client id`,
      async (fixture) => {
        const news = topic(unique());
        const subscription = unique();
        const session = await fixture.session({}, scope === 'with' ? { clientId: unique() } : {});
        const options = { shared: true, durable: true, subscription };
        await (await session.createConsumer(news, options)).close();
        await fixture.sendAll(news, ['kept']);
        const consumer = await session.createConsumer(news, options);
        await assertFailsWith(session.unsubscribe(subscription), 'IN_USE');
        assertEqual(bodies(await takeWith(consumer, 1)), ['kept']);
        await consumer.close();
        await session.unsubscribe(subscription);
        assertEqual(await codeOf(session.unsubscribe(subscription)), ifMissing(fixture));
      },
    ),
  ),
];

export const topics = [...PLAIN, ...DURABLES, ...SHARED];
