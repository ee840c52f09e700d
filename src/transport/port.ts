import type { Destination } from '../message/destination.js';
import type { PublishInfo } from '../message/arrival.js';
import type { LogPosition, Message, ReceivedMessage } from '../message/message.js';
import type { OutgoingMessage } from '../message/outgoing.js';
import type { CallOptions, Deadline } from '../support/deadline.js';
import type { JmsError } from '../support/errors.js';
import type { BrokerTraits } from './broker-traits.js';
import type { Capabilities } from './capabilities.js';
import type { Management, ManagementHttp } from './management.js';
import type { Provision } from './provision.js';
import type { RetryPlan, RetryQueues } from './retry-queues.js';
import type { SourceInspector } from './source-inspector.js';
import type { StartPosition } from './start-position.js';
import type { TlsOptions } from './tls-options.js';

export type { CallOptions, Destination, Message, PublishInfo };

/**
 * One way to reach a broker. Acknowledge modes, redelivery within a session, retry, dead-lettering, conversion and
 * request-reply are written above this port, and so are the checks of arguments, selectors and capabilities.
 *
 * Every method fails with a `JmsError`. Callers stop waiting at their own deadline, so only a method that can cancel
 * its work is given one.
 */
export interface Transport {
  /** Leaves nothing open if it fails or the deadline passes. */
  connect(options: ConnectOptions, deadline: Deadline): Promise<TransportConnection>;
}

/** How to log in, whatever the protocol. */
export interface LoginOptions {
  /** Default: no login, or `guest` on RabbitMQ. */
  readonly username?: string | undefined;
  /** A password needs a `username`. No error shows the password. */
  readonly password?: string | undefined;
  /** Names this client to the broker, and scopes its durable subscriptions. One connection at a time may hold it. */
  readonly clientId?: string | undefined;
  /** Certificates for a `+ssl` URL. The server's is verified unless turned off. */
  readonly tls?: TlsOptions | undefined;
  /** The local IP address to connect from. */
  readonly localAddress?: string | undefined;
}

/** Called at most once, when something open ends without its own `close()`. Its pending calls fail too. */
export type LossHandler = (error: JmsError) => void;

/** The client's login, and how to tell it what happens to the connection. */
export interface ConnectOptions extends LoginOptions {
  readonly onLost: LossHandler;
  /** Called with the broker's reason when it says that it takes no messages, and with undefined when it takes them again. */
  readonly onBlocked: (reason: string | undefined) => void;
  /** What the transport may create on the broker. Default `auto`. */
  readonly provision?: Provision | undefined;
}

/** One connection to a broker, which has logged in. */
export interface TransportConnection {
  /** The product behind the protocol, for error texts. */
  readonly broker: string;
  /** The protocol's display name, such as `STOMP`. */
  readonly protocol: string;
  readonly capabilities: Capabilities;
  /** @internal */
  readonly extensions?: TransportExtensions;
  openSession(options: { readonly transacted: boolean; readonly onLost: LossHandler }): Promise<TransportSession>;
  createTemporary(kind: Destination['kind']): Promise<TransportTemporary>;
  /**
   * Deletes a durable subscription. If the broker reports these cases, the call fails with `NOT_FOUND` if there is none, and `IN_USE`
   * if it has a consumer.
   */
  deleteSubscription(name: string, topic: Destination | undefined): Promise<void>;
  /** Resolves when the broker has answered something that costs it little. Calls do not overlap. */
  ping(): Promise<void>;
  /** Never fails. It disconnects when the deadline passes, and leaves no handle open. */
  close(deadline: Deadline): Promise<void>;
}

/** The host that a connection has reached, and how it logged in. */
export interface BrokerAccess extends LoginOptions {
  readonly host: string;
  readonly secure: boolean;
}

/** What a transport may offer to `jmskit/admin` and `jmskit/testing`. */
export interface TransportExtensions {
  readonly traits?: BrokerTraits;
  /** The management operations of a broker that `jmskit/admin` does not know. The others are refused, or done by browsing and receiving. */
  readonly management?: (http: ManagementHttp) => Partial<Management>;
  /** The host and login for the broker's management API. This is a function, so that printing a connection shows no secret. */
  readonly access?: () => BrokerAccess;
  /** Translates a selector for the broker's management, so that it means the same as for this connection's consumers. */
  readonly translateSelector?: (selector: string) => string;
  /**
   * Finds out whether the user can use a destination, without creating anything or touching a message. It is called
   * only with the provision `none`. It fails with `NOT_FOUND` or `NOT_AUTHORIZED`, and disturbs no other call.
   */
  readonly checkAccess?: (request: AccessRequest) => Promise<AccessResult>;
  readonly sources?: SourceInspector | undefined;
  /** Names the queues for a listener's retry copies. A subscription with the same `retryPlan` reads them. */
  readonly retryQueues?: (plan: RetryPlan) => RetryQueues;
  /** What the transport has found on connecting that differs from its options, and that it can work with. */
  readonly warnings?: readonly string[];
  readonly testClock?: TestClockHooks;
}

/** A use of a destination that a listener depends on. */
export interface AccessRequest {
  readonly destination: Destination;
  readonly use: 'send' | 'consume';
  /** The named subscription through which a topic is consumed. A durable one has to exist too. */
  readonly subscription?: NamedSubscription | undefined;
  /** @internal Set if the destination is one of the `retryQueues` of this plan. */
  readonly retryPlan?: RetryPlan | undefined;
}

/**
 * `unknown`: no fault was found, but the broker does not show everything before the destination is used.
 * `grantedOrCreated`: the use works, but the broker could not be asked first, and may have created the destination for it.
 */
export type AccessResult = 'granted' | 'grantedOrCreated' | 'unknown';

/** Lets a test move a listener through its waits, and know when it has nothing to do. */
export interface TestClockHooks {
  now(): number;
  /** Resolves to whether the whole time passed before `signal` aborted. */
  sleep(delay: number, signal: AbortSignal): Promise<boolean>;
  /** The listener is busy until `work` settles, except while that sleeps. */
  track(work: Promise<unknown>): void;
}

/** A destination that lasts until it is deleted, or its connection ends. */
export interface TransportTemporary {
  readonly destination: Destination;
  delete(): Promise<void>;
}

/** Sends and subscriptions, and in a transacted one their transaction. Calls may overlap. */
export interface TransportSession {
  /**
   * Resolves when the broker has taken the message, with its position if it has one. Concurrent sends to one
   * destination keep their order, at least those of one group. A failure is a `SendError`, unless the arguments are
   * at fault. When the deadline passes, the call fails at once,
   * and a message that was not yet written never is.
   *
   * A send that is repeated after a lost connection has the same `sendId`, for a broker with `duplicateDetection`.
   */
  send(
    destination: Destination,
    message: OutgoingMessage,
    deadline: Deadline,
    sendId?: string,
  ): Promise<void> | Promise<LogPosition>;
  subscribe(options: SubscribeOptions): Promise<TransportSubscription>;
  /** Yields the messages of a queue, without consuming them or setting their redelivered flag. */
  browse(queue: Destination, selector: string | undefined): AsyncIterable<ReceivedMessage>;
  /**
   * Accepts `received` and publishes what was sent since the last commit or rollback, all or nothing. No send is
   * pending when it is called. Fails with `TRANSACTION_ROLLED_BACK` when the outcome is sure, and the broker then
   * has `received` back. Any other failure leaves the outcome in doubt.
   */
  commit(received: readonly Delivery[]): Promise<void>;
  /** Discards what was sent since the last commit or rollback. Deliveries stay as they are. */
  rollback(): Promise<void>;
  /** The session's subscriptions are closed, and its transaction is ended, before this is called. */
  close(): Promise<void>;
}

/** A subscription to a topic that has a name, so that it can survive its consumers or be shared by them. */
export interface NamedSubscription {
  readonly name: string;
  readonly durable: boolean;
  readonly shared: boolean;
}

/**
 * @internal Stands for a listener, or another reader that subscribes more than once. A transport may use the object as
 * a key, for what has to outlast a subscription or be shared among several.
 */
export interface Subscriber {
  readonly isListener?: boolean;
  /** Whether the subscriber expects to get all that the queue holds, and to remove what it accepts. */
  readonly scans?: boolean;
  /** The subscriber reads the whole queue briefly and often, and must not wait for a consumer group to rebalance. */
  readonly joinsNoGroup?: boolean;
  /** Whether the subscriber calls `Delivery.reject()`. */
  readonly rejects?: boolean;
  /** A listener's current run. The signal aborts when the listener stops, and each start sets a new one. */
  run?: AbortSignal;
  /** The name of a listener's dead-letter queue, which depends on the broker and so is set on connecting. */
  deadLetterName?: string;
}

/** What a consumer asks for, and where its deliveries go. */
export interface SubscribeOptions {
  readonly destination: Destination;
  readonly selector: string | undefined;
  readonly subscription: NamedSubscription | undefined;
  readonly noLocal: boolean;
  /** How many messages the consumer expects to hold, unaccepted ones included. 0: only those that calls wait for. */
  readonly window: number;
  /** Set for a listener, which never holds more than its window: how many messages it works on at once. */
  readonly concurrency: number | undefined;
  /** A listener relies on the order of all its messages, even where keeping it means fetching fewer at once. */
  readonly keepsOrder: boolean;
  /** The consumer accepts each message before it asks for the next. */
  readonly holdsOne: boolean;
  /** The consumer takes all that is on a queue, so no other may read it. This is set only where queues have no selectors. */
  readonly exclusive: boolean;
  /**
   * @internal Of the queue's consumers that set this, one receives all messages, and the others stand by to take over.
   * Subscribing succeeds for those too. This is set only with the trait `hasExclusiveConsumers`.
   */
  readonly singleActive?: boolean;
  /** @internal Where to begin without an offset. It differs from the default only with the trait `hasStartPositions`. */
  readonly startAt?: StartPosition;
  /** @internal The same object for all subscriptions of one listener, on every connection. */
  readonly subscriber?: Subscriber | undefined;
  /**
   * @internal The subscription reads the plan's `retryQueues`, and delivers each copy at its `deliveryTime` as a message
   * of `destination`. This is set only for a transport that has that extension.
   */
  readonly retryPlan?: RetryPlan | undefined;
  /** Passes a delivery to the consumer. It never throws. */
  readonly onDelivery: (delivery: Delivery) => void;
  /** The broker has a message that it cannot hand over. That stays where it is, and the subscription goes on. */
  readonly onUnreadable: (error: JmsError) => void;
  /**
   * Takes deliveries away from the consumer, as when a partition moves to another process. Those that the application
   * has not started are dropped before this returns, and are never accepted. The others may still be accepted until
   * `expired` aborts. Then the handlers of their partitions are aborted, and the signal's reason, a `JmsError`, is reported.
   *
   * It resolves when each delivery has been accepted or dropped, and never rejects. A dropped delivery no longer counts
   * against the window. Credit that was granted stays valid.
   */
  readonly revoke?: (deliveries: readonly Delivery[], expired: AbortSignal) => Promise<void>;
  readonly onLost: LossHandler;
}

/** A protocol with credit implements `grant`. One that sends a message for each one accepted implements `demand`. */
export interface TransportSubscription {
  /** Allows `credit` more deliveries; before the first call there are none. Not called during a drain. */
  grant?(credit: number): void;
  /** Says how many calls wait for a message. They are to be served even if unaccepted deliveries fill the window. */
  demand?(calls: number): void;
  /** A listener's window has grown, with its concurrency or for a held message. Where groups are emulated, a transacted one's may also become 0, before a drain. */
  resize?(window: number): void;
  /** @internal Whether prefetching goes on although the window has become 0, because the queue may serve only this consumer. */
  keepsPrefetching?(): boolean;
  /**
   * @internal Why the subscription, or one of its partitions, cannot deliver waiting messages although it has not been
   * lost. `health()` calls this, so it answers from what the transport already knows.
   */
  stallReason?(): JmsError | undefined;
  /**
   * @internal A listener keeps this delivery unacknowledged while it settles later ones, because the dead-letter queue
   * has not taken the message. This is called again after each further refusal.
   */
  onHeld?(delivery: Delivery): void;
  /** Delivers what is ready now, within the credit or the demand, then voids the rest of the credit. */
  drain(): Promise<void>;
  /**
   * Resolves when the broker has seen every earlier `accept()`. The other deliveries are requeued: those in `attempted`
   * with their delivery count raised, the rest without the redelivered flag, as far as the broker allows. A durable subscription stays.
   */
  close(attempted: readonly Delivery[]): Promise<void>;
}

/** A message that the broker has handed over, and still answers for. */
export interface Delivery {
  /**
   * Anything that a broker delivers becomes a message; what cannot be decoded is handed over as bytes. It is frozen,
   * as are its properties, and has no key for a header that it lacks.
   */
  readonly message: ReceivedMessage;
  /**
   * Tells the broker that this one message is done. Called at most once, and not in a transacted session. It returns
   * a promise only if there is something to wait for, and otherwise fails by throwing.
   */
  accept(): Promise<void> | undefined;
  /**
   * @internal Takes the place of `accept()`, and leaves the message to the broker's own dead-lettering. It is present
   * with the trait `canReject`. In a transacted session it is called between transactions, and takes effect by itself.
   */
  reject?(): Promise<void> | undefined;
  /**
   * @internal Like `reject()`, but the broker counts a failed delivery and applies its redelivery policy. It is present
   * with the trait `canRequeue`.
   */
  requeue?(): Promise<void> | undefined;
}
