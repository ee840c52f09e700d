import { ConnectionFactory, UnsupportedFeatureError } from '../../index.js';
import { defined } from '../../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../../support/options.js';
import type { Profile } from '../likeness.js';
import type { ConformanceCase, ConformanceOptions, TransportTraits } from './api.js';
import { failureOf, holds } from './checks.js';
import { clients } from './clients.js';
import { messages } from './messages.js';
import { selectors } from './selectors.js';
import { sessions } from './sessions.js';
import { Subject, type Scenario, type Traits } from './subject.js';
import { topics } from './topics.js';
import { transactions } from './transactions.js';

const GROUPS = { messages, sessions, topics, transactions, selectors, clients };

const AS_JMS_ASKS: Traits = {
  ...{ marksTried: true, marksTriedDurable: true, marksPrefetched: false, ordersConcurrentSends: true },
  ...{
    spreadsMessages: true,
    guardsClientId: true,
    reportsMissingSubscription: true,
    reportsGoneTemporary: true,
    carriesNulInText: true,
  },
  ...{ newSelector: 'startsAfresh', selectsOnText: [], ordersText: true, selectsOnOwnClock: [] },
};

const kinds = is.rule(
  "an array of 'queue' and 'topic'",
  (value) => Array.isArray(value) && value.every(is.oneOf('queue', 'topic').test),
);

const TRAIT_RULES = {
  ...Object.fromEntries(Object.keys(AS_JMS_ASKS).map((trait) => [trait, is.boolean])),
  ...{
    newSelector: is.oneOf('startsAfresh', 'filtersBacklog', 'ignored'),
    selectsOnText: kinds,
    selectsOnOwnClock: kinds,
  },
} as Rules<TransportTraits>;

/** The cases that every transport has to pass, for any test runner. Nothing connects until one is run. */
export function conformanceSuite(options: ConformanceOptions): ConformanceCase[] {
  checkValue('The argument of conformanceSuite()', options, is.record);
  const { traits: given, burst = 5_000, ...target } = options;
  checkOptions("'traits'", given, TRAIT_RULES);
  checkValue("The option 'burst'", burst, is.integer(2));
  const factory = new ConnectionFactory(target);
  const traits = { ...AS_JMS_ASKS, ...defined(given) };
  let profile: Profile | undefined;

  async function run({ needs, play }: Scenario): Promise<void> {
    const { broker, capabilities } = (profile ??= await profileOf(factory));
    const subject = new Subject(target, capabilities, traits, burst);
    try {
      if (needs.every((need) => (typeof need === 'string' ? capabilities[need] !== 'refused' : need(traits)))) {
        await play(subject);
        return;
      }
      const error = await failureOf(play(subject));
      if (!(error instanceof UnsupportedFeatureError)) throw error;
      holds(error.broker === broker && error.message.includes(broker), 'the refusal names the broker');
    } finally {
      await subject.close();
    }
  }

  return Object.entries(GROUPS).flatMap(([group, scenarios]) =>
    scenarios.map((scenario) => ({ group, name: scenario.name, run: () => run(scenario) })),
  );
}

async function profileOf(factory: ConnectionFactory): Promise<Profile> {
  await using connection = await factory.createConnection();
  return { broker: connection.broker, capabilities: connection.capabilities };
}
