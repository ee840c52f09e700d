/// <reference lib="esnext.disposable" preserve="true" />
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import type { SendDefaults, SendOptions, SendResult } from '../message/outgoing.js';
import type { CallOptions, Deadline } from '../support/deadline.js';
import type { JmsError } from '../support/errors.js';
import type { Capabilities } from '../transport/capabilities.js';
import type { TransportExtensions } from '../transport/port.js';
import type { ReconnectSettings } from './reconnect.js';

/** Anything that hands out connections: a `ConnectionFactory` or a `CachingConnectionFactory`. */
export interface ConnectionSource {
  /** Resolves with a connection that has logged in. The caller closes it. */
  createConnection(options?: ConnectionOptions): Promise<Connection>;
  /** @internal Set if it connects again by itself. */
  readonly reconnect?: ReconnectSettings | undefined;
  /** @internal Why it has no connection, while it is trying to get one back. */
  readonly outage?: JmsError | undefined;
}

/** The options of `createConnection()`. */
export interface ConnectionOptions extends CallOptions {
  /** The connection does not need the factory's `clientId`, which only one at a time may hold. Default false. */
  readonly anonymous?: boolean;
}

interface Closeable extends AsyncDisposable {
  /** False once it is closed or lost. */
  readonly isOpen: boolean;
  /** Never rejects for a broker's sake, and may be called again. */
  close(options?: CallOptions): Promise<void>;
}

/** A connection to a broker. It delivers from the start; there is no `start()`. */
export interface Connection extends Closeable {
  /** The product at the other end, such as `ActiveMQ Artemis`. */
  readonly broker: string;
  /** `AMQP 1.0`, `AMQP 0-9-1`, `STOMP`, `REST`, `Kafka` or `memory`. */
  readonly protocol: string;
  readonly capabilities: Capabilities;
  readonly clientId: string | undefined;
  /** Resolves when the connection has ended: with the reason if it was lost, with undefined if it was closed. */
  readonly closed: Promise<JmsError | undefined>;
  /** Default: not transacted, with automatic acknowledgement. */
  createSession(options?: SessionOptions): Promise<Session>;
  /** @internal */
  readonly extensions?: TransportExtensions | undefined;
  /** @internal The connection that a pool has lent out as this one. */
  readonly pooled?: Connection;
  /** @internal Rejects unless the broker answers and takes messages. */
  check(): Promise<void>;
  /** @internal */
  onBlocked?: (reason: string | undefined) => void;
}

/** The options of `createSession()` and `execute()`. */
export interface SessionOptions extends CallOptions {
  /** Sends and receives take effect at `commit()`. Default false. */
  readonly transacted?: boolean;
  /** `auto` (the default) acknowledges a message as it is handed over; `client` waits for `acknowledge()`. */
  readonly acknowledge?: 'auto' | 'client';
}

/** `timeout` and `signal` apply to beginning and to committing, not to the work in between. */
export interface TransactionOptions extends CallOptions {
  /** `join` (the default) takes part in a transaction that is under way; `new` always has its own. */
  readonly propagation?: 'join' | 'new';
}

/** The scope of acknowledgement and transactions. Calls on it may overlap. A plain string is a queue's name. */
export interface Session extends Closeable {
  readonly transacted: boolean;
  /** `defaults` apply to each of its sends. */
  createProducer(destination: Destination | string, defaults?: SendDefaults): MessageProducer;
  /** @internal A listener's `acknowledge()`. It may throw, and returns a promise only if the broker has to answer. */
  accept(message: Message): Promise<void> | undefined;
  /** @internal A producer's send, within the caller's deadline. The broker knows a repeat by `sendId`. */
  send(destination: Destination, message: Message, deadline: Deadline, sendId?: string): Promise<SendResult>;
  /** Resolves when the broker has the subscription. */
  createConsumer(destination: Destination | string, options?: ConsumerOptions): Promise<MessageConsumer>;
  /** The messages in a queue, which stay there. */
  createBrowser(queue: Destination | string, options?: BrowseOptions): AsyncIterable<ReceivedMessage>;
  /** A queue with a name of its own, as for replies. */
  createTemporaryQueue(options?: CallOptions): Promise<TemporaryDestination>;
  /** A topic with a name of its own. */
  createTemporaryTopic(options?: CallOptions): Promise<TemporaryDestination>;
  /** Acknowledges one message, or without an argument all that the session has received. Repeating it is harmless. */
  acknowledge(message?: Message, options?: CallOptions): Promise<void>;
  /** Delivers every unacknowledged message again, in order. */
  recover(): Promise<void>;
  /** Fails with `TRANSACTION_ROLLED_BACK`, or with `TRANSACTION_IN_DOUBT` when the broker's answer is lost. */
  commit(options?: CallOptions): Promise<void>;
  /** Discards what was sent, and delivers what was received again, in order. */
  rollback(options?: CallOptions): Promise<void>;
  /** Deletes a durable subscription that has no consumer, and its messages. */
  unsubscribe(name: string, options?: UnsubscribeOptions): Promise<void>;
}

/** The options of a send through a producer. */
export interface ProducerSendOptions extends SendOptions {
  /** The broker drops the message if it has lately had one with this id. It needs `duplicateDetection`, and no transaction. */
  readonly duplicateId?: string;
}

/** Sends messages to one destination, in its session. */
export interface MessageProducer {
  readonly destination: Destination;
  /** Resolves when the broker has taken the message. */
  send(message: Message, options?: ProducerSendOptions): Promise<SendResult>;
  /** Refuses later sends. The session owns the link to the broker, so a producer that is never closed leaks nothing. */
  close(): Promise<void>;
}

export interface SubscriptionOptions {
  /** A JMS message selector. Other messages stay where they are. */
  readonly selector?: string | undefined;
  /** The name of a durable or shared subscription to a topic. */
  readonly subscription?: string;
  /** Keeps the subscription, and collects messages, while it has no consumer. Default: true if named and not shared. */
  readonly durable?: boolean;
  /** Lets several consumers divide the subscription's messages. Default false. */
  readonly shared?: boolean;
  /** Leaves out what this connection published to the topic. Default false. */
  readonly noLocal?: boolean;
}

/** The options of `createConsumer()`. */
export interface ConsumerOptions extends SubscriptionOptions, CallOptions {
  /** How many messages to fetch ahead of `receive()`. Default 0: one for each call. */
  readonly prefetch?: number;
  /** Keeps order while it holds many unacknowledged messages, even where that means getting no more. Default false. */
  readonly keepsOrder?: boolean;
  /** @internal Set by a listener: how many messages it works on at once. Its `prefetch` counts those too. */
  readonly concurrency?: number;
  /** @internal Told of a loss even while no call waits. */
  readonly onLost?: (error: JmsError) => void;
  /** @internal The caller acknowledges each message before it asks for the next. */
  readonly holdsOne?: boolean;
  /** @internal */
  readonly exclusive?: boolean;
  /** @internal Without it, the next `receive()` that finds nothing else fails with the error. */
  readonly onUnreadable?: (error: JmsError) => void;
}

/** The options of `unsubscribe()`. */
export interface UnsubscribeOptions extends CallOptions {
  /** The subscription's topic. Only the REST interface needs it. */
  readonly topic?: Destination;
}

export interface WaitOptions {
  /** Milliseconds to wait for a message. 0 takes only one that is ready. Default 5,000. */
  readonly timeout?: number | undefined;
  /** Ends the wait early with `ABORTED`. */
  readonly signal?: AbortSignal | undefined;
}

/** Iterating over it is `receive()` without a timeout, until it is closed. Leaving the loop does not close it. */
export interface MessageConsumer extends Closeable, AsyncIterable<ReceivedMessage> {
  readonly destination: Destination;
  /** Resolves with undefined on timeout, and when the consumer is closed meanwhile. */
  receive(options?: WaitOptions): Promise<ReceivedMessage | undefined>;
  /** @internal Takes a message that has been prefetched, for a caller that acknowledges it. */
  poll(): ReceivedMessage | undefined;
  /** @internal Whether it has no message, no waiting call and no credit, so that it can be kept without hoarding. */
  readonly isIdle: boolean;
  /** @internal Raises a listener's prefetch, or ends it with 0. What has been prefetched stays. */
  resize(prefetch: number): void;
}

/** The options of browsing. `timeout` applies to each step. */
export interface BrowseOptions extends CallOptions {
  /** A JMS message selector. Default: every message. */
  readonly selector?: string | undefined;
}

/** Lasts until it is deleted or its connection to the broker ends. Only that connection should consume from it. */
export interface TemporaryDestination extends Destination {
  readonly temporary: true;
  /** Deletes it with its messages. */
  delete(options?: CallOptions): Promise<void>;
}
