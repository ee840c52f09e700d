/// <reference lib="esnext.disposable" preserve="true" />
import type { ConnectionSource } from '../connection/api.js';
import type { TransactionOptions } from '../session/api.js';
import type { ReconnectOptions } from '../connection/reconnect.js';
import type {
  BatchHandler,
  BatchListenerOptions,
  ListenerConfiguration,
  ListenerOptions,
  MessageHandler,
  MessageListenerContainer,
} from '../listener/api.js';
import type { Destination } from '../message/destination.js';
import type { CallOptions } from '../support/deadline.js';
import type { Emitter } from '../support/emitter.js';
import type { Logger } from '../support/event-publisher.js';
import type { JmsTemplate } from '../template/jms-template.js';
import type { JmsTemplateOptions, TemplateDefaults } from '../template/options.js';
import type { ConnectionFactoryOptions } from './connection-factory.js';
import type { JmsEvents } from './events.js';
import type { Health } from './health.js';

/** Options for every call of a kind. Those of the call itself override them. */
export interface JmsDefaults extends TemplateDefaults {
  /** The defaults for every listener. */
  readonly listener?: Omit<ListenerOptions, 'name' | 'type'>;
}

/** Takes one of `url`, `transport` and `connectionFactory`. */
export interface JmsOptions
  extends
    ConnectionFactoryOptions,
    Pick<JmsTemplateOptions, 'converter' | 'destinationResolver' | 'replyQueue' | 'middleware'> {
  /** A factory of your own, which holds the login too. A factory that does not cache is wrapped in a `CachingConnectionFactory`. */
  readonly connectionFactory?: ConnectionSource;
  /** Gets a line for each failure. Default: the console, for the events that nobody listens for. */
  readonly logger?: Logger;
  /** Options for every send, receive and listener. */
  readonly defaults?: JmsDefaults;
  /** How a lost connection is replaced. With false, listeners stop at a loss, and no send waits or is repeated. */
  readonly reconnect?: ReconnectOptions | false;
  /** Overrides for listeners, by their names. */
  readonly listeners?: Readonly<Record<string, ListenerConfiguration>>;
}

/** A template and any number of listeners, on a shared pool of connections. */
export interface Jms extends Emitter<JmsEvents>, AsyncDisposable {
  readonly template: JmsTemplate;
  /** Every listener that has been added. */
  readonly listeners: readonly MessageListenerContainer[];
  /** Adds a listener that takes its messages in batches. */
  listen<Payload = unknown>(
    destination: Destination<unknown, Payload> | string,
    handler: BatchHandler<Payload>,
    options: BatchListenerOptions<Payload>,
  ): MessageListenerContainer;
  /** Adds a listener, or with `type` a handler to the listener whose consumer it shares. On a started client it starts at once; await its `start()` to know that it has. */
  listen<Payload = unknown>(
    destination: Destination<unknown, Payload> | string,
    handler: MessageHandler<Payload>,
    options?: ListenerOptions<Payload>,
  ): MessageListenerContainer;
  /** Adds each `@JmsListener` method of the objects as `listen()` would, and returns their containers. */
  register(...objects: readonly object[]): MessageListenerContainer[];
  /**
   * Connects, and resolves when every listener has subscribed. If one cannot, none is left running. With the provision
   * `none`, the error lists every destination that the listeners need and cannot use.
   */
  start(options?: CallOptions): Promise<void>;
  /**
   * Runs `work` in a transaction, which every call to the template within it joins, across awaits. It is committed if
   * `work` resolves, and rolled back if it rejects.
   */
  transaction<T>(work: () => T | Promise<T>, options?: TransactionOptions): Promise<T>;
  /** Pings the broker, and checks that each listener can make progress. It never rejects, and answers within 5 seconds. */
  health(): Promise<Health>;
  /**
   * Stops the listeners, lets running handlers and pending sends finish until the timeout, and disconnects.
   * In a handler it may be awaited, and then returns while the shutdown goes on.
   */
  close(options?: CallOptions): Promise<void>;
}
