/// <reference lib="esnext.disposable" preserve="true" />
import type { SubscriptionOptions } from '../consumer/api.js';
import type { Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import type { Middleware } from '../middleware/middleware.js';
import type { CallOptions } from '../support/deadline.js';

interface AttemptContext {
  /** The number of this attempt, from 1. */
  readonly attempt: number;
  /** Aborts when the result no longer counts: the handler or a stop has timed out, the connection is lost, or the message's partition has moved. */
  readonly signal: AbortSignal;
  /** Acknowledges now. After that nothing is retried or dead-lettered. Repeating it is harmless. */
  readonly acknowledge: () => Promise<void>;
}

/** What a handler gets beside the payload. */
export interface ListenerContext extends AttemptContext {
  readonly message: ReceivedMessage;
}

/** What a batch handler gets beside the payloads. */
export interface BatchContext extends AttemptContext {
  /** The messages, in the order of the payloads. */
  readonly messages: readonly ReceivedMessage[];
}

/** Handles one message. Anything but undefined that it returns is the reply. If it throws, the message is retried. */
export type MessageHandler<Payload = unknown> = (payload: Payload, context: ListenerContext) => unknown;

/** Handles a batch. It may return an array with a reply for each payload. If it throws, each message is tried in a batch of its own. */
export type BatchHandler<Payload = unknown> = (payloads: Payload[], context: BatchContext) => unknown;

/** How a message is tried again when its handler fails. */
export interface RetryOptions {
  /** The number of attempts, the first included. Default 3. */
  readonly maxAttempts?: number;
  /** Milliseconds before the second try. Default 500. */
  readonly initialDelay?: number;
  /** Each delay is this many times the one before, plus up to a fifth of jitter. Default 2. */
  readonly multiplier?: number;
  /** The longest delay in milliseconds. Default 30,000. */
  readonly maxDelay?: number;
  /** Returns false for an error that is not worth another try. Default: every error but a `NonRetryableError` is. */
  readonly retryOn?: (error: unknown) => boolean;
  /** `inPlace` (the default) keeps the message unacknowledged during a delay, which keeps order. `resend` sends a delayed copy. */
  readonly mode?: 'inPlace' | 'resend';
  /** After so many deliveries that were never settled, a message is suspected of crashing the process. Default 3. */
  readonly suspectAfter?: number;
}

/** When a listener's circuit breaker opens, and how often it then probes. */
export interface CircuitBreakerOptions {
  /** The circuit opens when so many different messages have failed without a success in between. Default 3. */
  readonly threshold?: number;
  /** Milliseconds from the opening to the first probe. Default 1,000. */
  readonly initialDelay?: number;
  /** Each delay is this many times the one before, plus up to a fifth of jitter. Default 2. */
  readonly multiplier?: number;
  /** The longest delay between probes in milliseconds. Default 10,000. */
  readonly maxDelay?: number;
}

/** `closed`: the listener works. `open`: it waits for the next probe. `halfOpen`: a probe is running. */
export type CircuitState = 'closed' | 'open' | 'halfOpen';

/** A handler is called at most `max` times within any span of `duration` milliseconds, in this process. */
export interface RateLimitOptions {
  readonly max: number;
  readonly duration: number;
}

export interface BatchOptions {
  /** The most messages in a batch. */
  readonly size: number;
  /** Milliseconds from its first message until a batch that is not full is handled. Default 1,000. */
  readonly maxWait?: number;
}

/** The options of `jms.listen()` and `@JmsListener()`. */
export interface ListenerOptions<Payload = unknown> extends SubscriptionOptions {
  /** Names the listener in configuration, health and events. Default: `Class.method`, or for `listen()` the destination's name. */
  readonly name?: string;
  /**
   * The handler gets only the messages with this `type` header or JSON type id, and shares one consumer with the other
   * handlers of its destination. Default: the destination's `type`.
   */
  readonly type?: string;
  /** The most handlers that run at once. Default 1. */
  readonly concurrency?: number;
  /** The most unacknowledged messages, those being handled included. Default: ten for each handler, or two batches. */
  readonly prefetch?: number;
  /** Messages with the same key are handled one at a time, in order. Default: the message's `groupId`. */
  readonly groupBy?: (payload: Payload, message: ReceivedMessage) => string | number | undefined;
  /** `auto` (the default) acknowledges when the handler has resolved; `client` when it calls `acknowledge()`. */
  readonly acknowledge?: 'auto' | 'client';
  /** Commits the message, the handler's template calls and its reply as one. Default false. */
  readonly transacted?: boolean;
  /** Milliseconds until an attempt counts as failed, and its `signal` aborts. Default: no limit. */
  readonly timeout?: number;
  /** Default: 3 attempts in place, with waits from 500 ms. */
  readonly retry?: RetryOptions;
  /** Stops taking work while every message fails, as when a dependency is down, and probes until one succeeds. Default false. */
  readonly circuitBreaker?: boolean | CircuitBreakerOptions;
  /** Limits how often the handler is called. The wait does not count toward `timeout`. Default: no limit. */
  readonly rateLimit?: RateLimitOptions;
  /** Runs around this handler and its replies, within the client's middleware. */
  readonly middleware?: readonly Middleware[];
  /**
   * What follows a message's last attempt. `deadLetter` (the default) sends it to the queue `deadLetter`. `reject` leaves
   * it to the broker's own dead-lettering. `discard` acknowledges it, and raises the event `discarded`.
   */
  readonly whenExhausted?: 'deadLetter' | 'reject' | 'discard';
  /** Where a message goes after its last attempt. Default: the queue `<destination name>.DLQ`. */
  readonly deadLetter?: Destination | string;
  /** Where a reply goes when the message has no `replyTo`. Default: nowhere. */
  readonly sendTo?: Destination | string;
  /** Answers a request whose attempts are exhausted with the error's name and text. Default false. */
  readonly replyOnError?: boolean;
  /** Whether it starts with the client. Default true. */
  readonly autoStart?: boolean;
}

/** The options of a listener whose handler takes an array of payloads. */
export interface BatchListenerOptions<Payload = unknown> extends ListenerOptions<Payload> {
  readonly batch: BatchOptions;
}

/** Overrides what the code says about one listener. */
export interface ListenerConfiguration extends Omit<ListenerOptions, 'name' | 'groupBy'> {
  /** Another name for its queue or topic. The schema and the converter stay. */
  readonly destination?: string | undefined;
  /** Overrides the batch options of a listener that takes batches. */
  readonly batch?: Partial<BatchOptions>;
}

/** `recovering`: it has lost its subscription and is trying to get it back. `failed`: it has stopped trying. */
export type ListenerState = 'stopped' | 'starting' | 'running' | 'paused' | 'recovering' | 'failed';

/** Runs one listener, with all the handlers that share its consumer. Disposing of it stops it for good, and takes it out of the client's `listeners`. */
export interface MessageListenerContainer extends AsyncDisposable {
  readonly name: string;
  readonly destination: Destination;
  /** Where its replies go when a message has no `replyTo`. */
  readonly sendTo: Destination | undefined;
  /** Its handlers, each with its own schema in `destination`. There are several only if they have types. */
  readonly handlers: readonly {
    readonly name: string;
    readonly type: string | undefined;
    readonly destination: Destination;
    readonly sendTo: Destination | undefined;
  }[];
  readonly state: ListenerState;
  /** True from the moment it has subscribed until it is stopped, also while paused or recovering. */
  readonly isRunning: boolean;
  readonly concurrency: number;
  /** Resolves when it has subscribed. */
  start(): Promise<void>;
  /** Lets running handlers finish until the timeout, then requeues every unacknowledged message. A handler may await it. */
  stop(options?: CallOptions): Promise<void>;
  /** Starts no more handlers until `resume()`. It keeps its subscription and what it has prefetched. */
  pause(): void;
  /** Undoes `pause()`. */
  resume(): void;
  /** The new limit takes effect at once. Handlers beyond a lower limit finish first. */
  setConcurrency(concurrency: number): void;
}

/** A message that a listener has rejected or discarded after its last attempt. */
export interface ExhaustedEvent {
  /** The message as it was received. */
  readonly message: ReceivedMessage;
  readonly error: unknown;
  readonly attempts: number;
  /** The listener's name. */
  readonly listener: string;
}

/** A step of a listener that has failed. Unless it was acknowledged, the message is not lost. */
export interface ListenerErrorEvent {
  readonly error: unknown;
  /** The step that failed. */
  readonly phase: 'subscribe' | 'convert' | 'handle' | 'retry' | 'reply' | 'deadLetter' | 'acknowledge';
  /** The listener's name. */
  readonly listener: string;
  readonly destination: Destination;
  /** The message is absent in the phase `subscribe`, for a batch, and where the broker could not deliver it. */
  readonly message?: ReceivedMessage;
  /** The number of the attempt at this step, from 1. */
  readonly attempt: number;
}
