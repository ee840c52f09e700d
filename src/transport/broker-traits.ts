import { UnsupportedFeatureError } from '../support/errors.js';
import { membersOf, type Destination } from '../message/destination.js';
import { ARTEMIS_NAMES, CLASSIC_NAMES, HORNETQ_NAMES, checkName, type NameSyntax } from '../message/name-syntax.js';
import type { Alternatives } from './capabilities.js';

/**
 * The capabilities that only jmskit itself asks about. They are separate from the public `Capabilities`, because a
 * released transport may have listed every key of that type. A trait that is left out does not apply.
 */
export interface BrokerTraits {
  /** The management interface that `jmskit/admin` can use on this broker. */
  readonly managementApi?: 'classic' | 'artemis' | 'hornetq' | 'rabbitmq';
  /** This protocol reaches no management interface, but the same broker's STOMP port does. */
  readonly isManagedOverStomp?: boolean;
  /** Browsers and consumers with a selector see only the first page of a deep queue. */
  readonly hasPageLimit?: boolean;
  /** Each unacknowledged message takes a server-side consumer of its own, and a crash requeues them in any order. */
  readonly usesConsumerPerMessage?: boolean;
  /** The broker answers each acknowledgement, so no transaction is needed to know that it has arrived. */
  readonly confirmsAcknowledgements?: boolean;
  /** The consumers of a queue own its partitions, so an additional consumer cannot receive all of its messages. */
  readonly assignsPartitions?: boolean;
  /** A send honours the `targetPartition` of its message. */
  readonly hasPartitions?: boolean;
  /** A message with `isCopy` is compressed if the broker finds it too large, as its original may have been. */
  readonly compressesCopies?: boolean;
  /** Every kind of Java message can be received and sent on without loss. */
  readonly carriesJavaBodies?: boolean;
  /** A Java map, stream or object message may arrive as a message with an empty body. */
  readonly emptiesJavaBodies?: boolean;
  /** What the broker interprets in a destination's name. Without this trait, every name is only a name. */
  readonly nameSyntax?: NameSyntax;
  /** Throws for a name that no message can be sent to, beyond what `nameSyntax` says. */
  readonly checkSendName?: (destination: Destination) => unknown;
  /** The broker's scheduler may be off without a restricted user being able to tell. It then ignores every delay. */
  readonly hasOptionalScheduler?: boolean;
  /** A listener's retry copy keeps its delivery time, although the capability `deliveryDelay` is refused. */
  readonly delaysRetries?: boolean;
  readonly alternatives?: Alternatives;
  /** A message keeps its priority even where the queues ignore it, so one that was received can be sent on. */
  readonly carriesPriority?: boolean;
  /** A clean stop raises the delivery count of the prefetched messages, so a high count is no sign of a crash. */
  readonly countsCleanStops?: boolean;
  /** Deliveries have `reject()`. */
  readonly canReject?: boolean;
  /** Deliveries have `requeue()`. */
  readonly canRequeue?: boolean;
  /** A subscription to a queue honours `singleActive`. */
  readonly hasExclusiveConsumers?: boolean;
  /** A subscription honours `startAt`, or refuses it by itself. */
  readonly hasStartPositions?: boolean;
  /** Sends and subscriptions take a destination that has `members`. */
  readonly hasComposites?: boolean;
  /** The send of a message with `mandatory` fails if no queue or subscription takes it. */
  readonly hasMandatorySends?: boolean;
  /** The broker can report a message that it could not route, but not over this protocol. */
  readonly hidesUnroutable?: boolean;
  /** A connection can receive the replies to its requests under this name, without a queue or a permission. */
  readonly directReplyTo?: string;
}

export const CLASSIC_TRAITS: BrokerTraits = {
  managementApi: 'classic',
  hasPageLimit: true,
  hasOptionalScheduler: true,
  nameSyntax: CLASSIC_NAMES,
};
export const ARTEMIS_TRAITS: BrokerTraits = { managementApi: 'artemis', nameSyntax: ARTEMIS_NAMES };
export const HORNETQ_TRAITS: BrokerTraits = { managementApi: 'hornetq', nameSyntax: HORNETQ_NAMES };

/** A connection, of either the port or the public API. */
export interface TraitSource {
  readonly broker: string;
  readonly protocol: string;
  readonly extensions?: { readonly traits?: BrokerTraits } | undefined;
}

export const traitsOf = (connection: Pick<TraitSource, 'extensions'>): BrokerTraits =>
  connection.extensions?.traits ?? {};

/** The traits behind options, each with its name in error texts and the alternative to suggest. */
const OPTIONAL_FEATURES = {
  canReject: [
    "rejecting a message (whenExhausted: 'reject')",
    "Use 'deadLetter' with a queue that exists, or 'discard'.",
  ],
  canRequeue: [
    "returning a message to the broker (redelivery: 'broker')",
    'Leave the option out, and check deliveryCount to limit the attempts.',
  ],
  hasExclusiveConsumers: [
    "the option 'exclusive'",
    'Where the broker has exclusive queues, have the queue configured as one. Otherwise run one consumer, or use a groupId.',
  ],
  hasMandatorySends: [
    "the option 'mandatory'",
    'Send to a queue without it, or give the topic a durable subscription first.',
  ],
  hasPartitions: ["the option 'partition'", 'Only Kafka has partitions. Use a groupId to keep messages together.'],
  hasComposites: [
    'composite destinations',
    'Use each destination by itself, within a transaction if the sends belong together.',
  ],
} as const;

/** Refuses a topic for dead letters or replays if another protocol of the same broker would not lose them. */
export function checkTopicKeepsCopies(connection: TraitSource): void {
  if (traitsOf(connection).hidesUnroutable !== true) return;
  throw new UnsupportedFeatureError(
    connection.broker,
    `dead-lettering or replaying to a topic over ${connection.protocol}`,
    'A message that matches no binding would be lost without a trace. Name a queue, or connect with rabbitmq://.',
  );
}

export function requireTrait(connection: TraitSource, trait: keyof typeof OPTIONAL_FEATURES): void {
  if (traitsOf(connection)[trait] === true) return;
  const [name, alternative] = OPTIONAL_FEATURES[trait];
  throw new UnsupportedFeatureError(connection.broker, `${name} over ${connection.protocol}`, alternative);
}

/** Throws what every send to this destination would fail with, without a call to the broker. */
export function checkSendable(connection: TraitSource, destination: Destination): void {
  if (destination.members !== undefined) requireTrait(connection, 'hasComposites');
  const { nameSyntax, checkSendName } = traitsOf(connection);
  for (const member of membersOf(destination)) {
    if (nameSyntax !== undefined) checkName(member, 'send', nameSyntax, connection.broker);
    checkSendName?.(member);
  }
}
