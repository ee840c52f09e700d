/// <reference lib="esnext.disposable" preserve="true" />
import type { BrokerOptions } from '../service/lazy-connection.js';
import type { CallOptions, Destination, ReceivedMessage } from '../index.js';
import type {
  BrokerNotification,
  ConnectionInfo,
  MessageSummary,
  QueueInfo,
  SubscriptionInfo,
} from '../transport/management.js';

/** The options of `createAdmin()`: a broker, as for `createJms()`, and how to reach its management. */
export interface AdminOptions extends BrokerOptions {
  /**
   * Jolokia on ActiveMQ Classic, or RabbitMQ's management plugin. It may hold a login of its own.
   * Default: the broker's host and login, at `:8161/api/jolokia` or `:15672`.
   */
  readonly managementUrl?: string | undefined;
  /** On Artemis and HornetQ. Default `activemq.management` or `hornetq.management`. */
  readonly managementQueue?: string;
}

/** Which messages of a queue a call applies to. */
export interface SelectOptions extends CallOptions {
  /** A JMS message selector. Default: every waiting message. */
  readonly selector?: string | undefined;
}

/** For a call that a broker may be unable to do by selector. */
export interface ScanOptions extends SelectOptions {
  /** Does it by receiving the messages and giving back those that stay, which may mark them as redelivered. Default false. */
  readonly scan?: boolean;
}

/** The options of `listMessages()`. */
export interface ListOptions extends ScanOptions {
  /** The most messages to list. Default 100. */
  readonly limit?: number;
}

/** The options of `moveMessages()` and `removeMessages()`. */
export interface MoveOptions extends ScanOptions {
  /** Told the count so far, where the messages pass through this process. */
  readonly onProgress?: (count: number) => void;
}

/** The options of `replayDeadLetters()`. */
export interface ReplayOptions extends SelectOptions, Pick<MoveOptions, 'onProgress'> {
  /** Reports what would be replayed, and changes nothing. Default false. */
  readonly dryRun?: boolean;
  /** Sends them all here instead of to their origins. */
  readonly to?: Destination | string;
  /** Also replays what came from a topic, which every subscriber then gets again. Default false. */
  readonly republish?: boolean;
}

/** A message in a dead-letter or expiry queue, whether a listener or the broker put it there. */
export interface DeadLetter {
  readonly message: ReceivedMessage;
  readonly origin: Destination | undefined;
  readonly reason: string | undefined;
  readonly attempts: number | undefined;
  /** When it failed, in milliseconds since the epoch. */
  readonly time: number | undefined;
}

/** What a replay has done, or in a dry run would do. */
export interface ReplayResult {
  /** How many were sent to each destination. */
  readonly replayed: readonly { readonly destination: Destination; readonly count: number }[];
  /** How many matched and stayed, by cause. `unfit` are those that this protocol may not carry whole. */
  readonly left: { readonly unknownOrigin: number; readonly fromTopic: number; readonly unfit: number };
}

/** It has subscribed already. It ends when it is closed or its loop is left, and fails when the connection is lost. */
export interface Notifications extends AsyncIterable<BrokerNotification>, AsyncDisposable {
  close(): Promise<void>;
}

type Name = Destination | string;

/** Administers one broker. What that lacks fails with `UnsupportedFeatureError`. No call is repeated after a loss. */
export interface Admin extends AsyncDisposable {
  /** By name. Temporary queues and those behind subscriptions are left out. */
  listQueues(options?: CallOptions): Promise<QueueInfo[]>;
  /** Fails with `NOT_FOUND` if there is none. */
  describeQueue(queue: Name, options?: CallOptions): Promise<QueueInfo>;
  /** Does nothing if it exists. */
  createQueue(queue: Name, options?: CallOptions): Promise<void>;
  /** With its messages. Only HornetQ refuses one that has consumers, with `IN_USE`. */
  deleteQueue(queue: Name, options?: CallOptions): Promise<void>;
  /** By name. */
  listTopics(options?: CallOptions): Promise<string[]>;
  /** Does nothing if it exists. */
  createTopic(topic: Name, options?: CallOptions): Promise<void>;
  /** With its subscriptions. */
  deleteTopic(topic: Name, options?: CallOptions): Promise<void>;

  /** Counts the waiting messages: neither those that a consumer holds nor delayed ones. */
  countMessages(queue: Name, options?: ScanOptions): Promise<number>;
  /** The first waiting messages, without their bodies. */
  listMessages(queue: Name, options?: ListOptions): Promise<MessageSummary[]>;
  /** This and the next five resolve with the number of messages. */
  removeMessages(queue: Name, options?: MoveOptions): Promise<number>;
  /** Creates the target if need be. */
  moveMessages(queue: Name, target: Name, options?: MoveOptions): Promise<number>;
  /** They go to the expiry address, and are dropped if there is none. */
  expireMessages(queue: Name, options?: SelectOptions): Promise<number>;
  /** They go to the broker's dead-letter address for the queue. It fails if there is none. */
  deadLetterMessages(queue: Name, options?: SelectOptions): Promise<number>;
  /** Sets the priority, from 0 to 9. */
  changePriority(queue: Name, priority: number, options?: SelectOptions): Promise<number>;
  /** Removes every waiting message. */
  purge(queue: Name, options?: CallOptions): Promise<number>;

  /** The queue takes messages, and delivers none until `resume()`. */
  pause(queue: Name, options?: CallOptions): Promise<void>;
  /** Undoes `pause()`. */
  resume(queue: Name, options?: CallOptions): Promise<void>;
  /** Names the queue for what the broker gives up on, and creates it. Listeners have their own `deadLetter`. */
  setDeadLetterAddress(queue: Name, target: Name, options?: CallOptions): Promise<void>;
  /** Names the queue for what expires, and creates it. */
  setExpiryAddress(queue: Name, target: Name, options?: CallOptions): Promise<void>;

  /** The messages of a dead-letter or expiry queue, which stay there, with their origins and reasons. */
  listDeadLetters(queue: Name, options?: SelectOptions): AsyncIterable<DeadLetter>;
  /** Sends each back to its origin, and removes it once the broker has confirmed that. */
  replayDeadLetters(queue: Name, options?: ReplayOptions): Promise<ReplayResult>;

  /** With the number of messages that each holds. */
  listSubscriptions(topic: Name, options?: CallOptions): Promise<SubscriptionInfo[]>;
  /** With its messages. `id` is from `listSubscriptions()`. */
  dropSubscription(topic: Name, id: string, options?: CallOptions): Promise<void>;
  /** Of all clients. */
  listConnections(options?: CallOptions): Promise<ConnectionInfo[]>;
  /** `id` is from `listConnections()`. */
  closeConnection(id: string, options?: CallOptions): Promise<void>;
  /** Subscribes to the broker's events. */
  notifications(options?: CallOptions): Promise<Notifications>;

  /** Calls any operation of Artemis or HornetQ, as in `invoke('broker', 'listPreparedTransactions')`. */
  invoke(resource: string, operation: string, parameters?: readonly unknown[], options?: CallOptions): Promise<unknown>;
  /** Reads any attribute of Artemis or HornetQ, as in `readAttribute('broker', 'divertNames')`. */
  readAttribute(resource: string, attribute: string, options?: CallOptions): Promise<unknown>;

  /** Ends notifications, and disconnects. */
  close(options?: CallOptions): Promise<void>;
}
