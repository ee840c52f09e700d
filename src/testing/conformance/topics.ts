import { textMessage, topic } from '../../index.js';
import { hasCode, reasonOf } from '../../support/errors.js';
import { codeOf, eventually, failsWith, failureOf, holds, like, same } from './checks.js';
import {
  BRIEF,
  ascending,
  bodies,
  given,
  nextWith,
  range,
  scenario,
  takeWith,
  unique,
  type Scenario,
  type Subject,
} from './subject.js';

const DURABLE = { subscription: 'audit', durable: true };

const ifMissing = ({ traits }: Subject) => (traits.reportsMissingSubscription ? 'NOT_FOUND' : undefined);
const durable = (name: string, play: Scenario['play']) =>
  given(['durableSubscriptions'], `a durable subscription ${name}`, play);

const PLAIN: Scenario[] = [
  scenario('every subscriber gets each message, and none from before it subscribed', async (subject) => {
    const news = topic(unique());
    await subject.sendAll(news, ['unheard']);
    const subscribers = [
      await (await subject.session()).createConsumer(news),
      await (await subject.session()).createConsumer(news, { prefetch: 5 }),
    ];
    await subject.sendAll(news, ['a', 'b']);
    for (const subscriber of subscribers) same(bodies(await takeWith(subscriber, 2)), ['a', 'b']);
  }),

  given(
    ['noLocal', 'topicSelectors'],
    "noLocal leaves out the connection's own messages, whatever the selector",
    async (subject) => {
      const session = await subject.session();
      const news = topic(unique());
      const subscriber = await session.createConsumer(news, { noLocal: true, selector: 'a = 1 OR b = 1' });
      await session.createProducer(news).send(textMessage('own', { properties: { a: 1 } }));
      await subject.template.convertAndSend(news, 'foreign', { properties: { a: 1 } });
      same(bodies(await takeWith(subscriber, 1)), ['foreign']);
    },
  ),
];

const DURABLES: Scenario[] = [
  durable('collects messages while its client is away', async (subject) => {
    const news = topic(unique());
    const login = { clientId: unique() };
    const first = subject.client(login);
    first.listen(news, () => undefined, DURABLE);
    await first.start();
    await first.close();
    await subject.sendAll(news, ['a', 'b', 'c']);
    const consumer = await (await subject.session({}, login)).createConsumer(news, DURABLE);
    same(bodies(await takeWith(consumer, 3)), ['a', 'b', 'c']);
  }),

  durable('keeps what was not acknowledged', async (subject) => {
    const news = topic(unique());
    const session = await subject.session({ acknowledge: 'client' }, { clientId: unique() });
    const consumer = await session.createConsumer(news, DURABLE);
    await subject.sendAll(news, ['a', 'b']);
    const [first] = await takeWith(consumer, 2);
    await session.acknowledge(first);
    await consumer.close();
    await session.recover();
    const again = await nextWith(await session.createConsumer(news, DURABLE));
    like(again, { body: { value: 'b' }, redelivered: subject.traits.marksTriedDurable });
  }),

  durable('has one consumer at a time, and ends only by unsubscribe()', async (subject) => {
    const news = topic(unique());
    const session = await subject.session({}, { clientId: unique() });
    const consumer = await session.createConsumer(news, DURABLE);
    await failsWith(session.createConsumer(news, DURABLE), 'IN_USE');
    await failsWith(session.unsubscribe('audit'), 'IN_USE');
    await consumer.close();
    await subject.sendAll(news, ['dropped with it']);
    await session.unsubscribe('audit');
    same(await codeOf(session.unsubscribe('audit')), ifMissing(subject));
    same(await (await session.createConsumer(news, DURABLE)).receive(BRIEF), undefined);
  }),

  given(
    ['durableSubscriptions', 'topicSelectors'],
    'a durable subscription meets a new selector as declared',
    async (subject) => {
      const news = topic(unique());
      const session = await subject.session({}, { clientId: unique() });
      // Each text names the behaviour that would deliver it first.
      const publish = (text: string, n: number) => subject.template.convertAndSend(news, text, { properties: { n } });
      await (await session.createConsumer(news, { ...DURABLE, selector: 'n = 1 OR n = 2' })).close();
      await publish('ignored', 1);
      await publish('filtersBacklog', 2);
      const consumer = await session.createConsumer(news, { ...DURABLE, selector: 'n = 2' });
      await publish('startsAfresh', 2);
      same((await nextWith(consumer)).body.value, subject.traits.newSelector);
    },
  ),

  durable('needs a client id', async (subject) => {
    const error = await failureOf((await subject.session()).createConsumer(topic(unique()), DURABLE));
    if (hasCode(error, 'UNSUPPORTED_FEATURE')) throw error;
    holds(reasonOf(error).includes('clientId'), 'the error names the option');
  }),
];

const SHARED: Scenario[] = [
  ...(['sharedSubscriptions', 'sharedDurableSubscriptions'] as const).map((feature) =>
    given(
      [feature],
      `${feature} divide their messages among their consumers, while another gets all`,
      async (subject) => {
        const news = topic<number>(unique());
        const name = unique();
        const [first, second, other]: [number[], number[], number[]] = [[], [], []];
        for (const list of [first, second, other]) {
          const jms = subject.client();
          const subscription = list === other ? unique() : name;
          const options = { shared: true, durable: feature === 'sharedDurableSubscriptions', subscription };
          jms.listen(news, (n) => void list.push(n), options);
          await jms.start();
        }
        await subject.sendAll(news, range(40));
        await eventually(() => same([ascending([...first, ...second]), other], [range(40), range(40)]));
        holds(!subject.traits.spreadsMessages || (first.length > 0 && second.length > 0), 'both consumers get some');
      },
    ),
  ),

  given(
    ['sharedSubscriptions'],
    'a shared subscription ends with its last consumer, and not before',
    async (subject) => {
      const news = topic(unique());
      const session = await subject.session();
      const options = { shared: true, subscription: unique() };
      const first = await session.createConsumer(news, options);
      const second = await session.createConsumer(news, options);
      await subject.sendAll(news, ['kept']);
      await first.close();
      same(bodies(await takeWith(second, 1)), ['kept']);
      await subject.sendAll(news, ['dropped']);
      await second.close();
      await eventually(async () => {
        await using consumer = await session.createConsumer(news, options);
        same(await consumer.receive(BRIEF), undefined);
      });
    },
  ),

  ...['without', 'with'].map((scope) =>
    given(
      ['sharedDurableSubscriptions'],
      `a shared subscription can be durable ${scope} a client id`,
      async (subject) => {
        const news = topic(unique());
        const subscription = unique();
        const session = await subject.session({}, scope === 'with' ? { clientId: unique() } : {});
        const options = { shared: true, durable: true, subscription };
        await (await session.createConsumer(news, options)).close();
        await subject.sendAll(news, ['kept']);
        const consumer = await session.createConsumer(news, options);
        await failsWith(session.unsubscribe(subscription), 'IN_USE');
        same(bodies(await takeWith(consumer, 1)), ['kept']);
        await consumer.close();
        await session.unsubscribe(subscription);
        same(await codeOf(session.unsubscribe(subscription)), ifMissing(subject));
      },
    ),
  ),
];

export const topics = [...PLAIN, ...DURABLES, ...SHARED];
