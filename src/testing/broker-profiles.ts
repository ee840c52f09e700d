import type { Capabilities, Connection } from '../index.js';
import { nativeExcept } from '../transport/capabilities.js';

export type Profile = Pick<Connection, 'broker' | 'capabilities'>;

/** A broker and protocol as it is shipped, or the `broker` and `capabilities` of any connection. */
export type BrokerLikeness =
  | 'classic-amqp'
  | 'classic-stomp'
  | 'artemis-amqp'
  | 'artemis-stomp'
  | 'hornetq-stomp'
  | 'rabbitmq'
  | 'hornetq-rest'
  | 'artemis-rest'
  | 'kafka'
  | Profile;

type Feature = keyof Capabilities;

const without = (broker: string, refused: readonly Feature[]): Profile => ({
  broker,
  capabilities: nativeExcept(Object.fromEntries(refused.map((feature) => [feature, 'refused']))),
});

const CLASSIC: readonly Feature[] = ['duplicateDetection', 'sharedDurableSubscriptions', 'sharedSubscriptions'];
const CORE_STOMP: readonly Feature[] = [
  'browsing',
  'mapMessages',
  'sharedSubscriptions',
  'streamMessages',
  'transactedReceives',
];
const REST: readonly Feature[] = [
  'browsing',
  'deliveryDelay',
  'sharedSubscriptions',
  'transactedReceives',
  'transactions',
];

/**
 * The profiles are written out, because asking a transport would load its driver. A test compares each with the real
 * broker.
 */
export const PROFILES: Readonly<Record<Exclude<BrokerLikeness, Profile>, Profile>> = {
  'classic-amqp': without('ActiveMQ Classic', CLASSIC),
  'classic-stomp': without('ActiveMQ Classic', [...CLASSIC, 'streamMessages']),
  'artemis-amqp': without('ActiveMQ Artemis', []),
  'artemis-stomp': without('ActiveMQ Artemis', CORE_STOMP),
  'hornetq-stomp': without('HornetQ', [...CORE_STOMP, 'deliveryDelay', 'temporaryDestinations']),
  rabbitmq: without('RabbitMQ', ['browsing', 'duplicateDetection', 'queueSelectors']),
  'hornetq-rest': without('HornetQ REST', REST),
  'artemis-rest': without('Artemis REST', REST),
  kafka: without('Kafka', ['deliveryDelay', 'duplicateDetection', 'priority', 'queueSelectors']),
};
