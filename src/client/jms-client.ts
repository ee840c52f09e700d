import { createEmitter, type TypedEmitter } from '../support/typed-emitter.js';
import { currentTransaction, outsideTransactions, runInTransaction } from '../transaction/scope.js';
import type { TransactionOptions } from '../session/api.js';
import type { CachingConnectionFactory } from '../pool/caching-connection-factory.js';
import { observePool } from '../pool/pool-events.js';
import { ResourceState } from '../support/resource-state.js';
import { TRANSACTION_RULES } from '../session/option-rules.js';
import { PayloadCodec } from '../conversion/payload-codec.js';
import { checkListenerAccess } from '../listener/access-check.js';
import type { MessageHandler, MessageListenerContainer } from '../listener/api.js';
import type { ListenerContainer } from '../listener/listener-container.js';
import { hasUnregisteredListeners, declaredListeners, type DeclaredListener } from '../listener/decorator.js';
import { withoutWaitingForCaller, type HandlerFrames } from '../listener/handler-frames.js';
import type { ListenerEvents } from '../listener/listener-monitor.js';
import type { AnyListenerOptions } from '../listener/option-rules.js';
import type { ListenerSettings } from '../listener/settings.js';
import { PoisonMessageDetector } from '../listener/poison-message-detector.js';
import type { Destination } from '../message/destination.js';
import { misspeltHooks } from '../middleware/misspelt-hooks.js';
import type { Middleware } from '../middleware/middleware.js';
import { CALL_RULES, withDeadline, type CallOptions } from '../support/deadline.js';
import { invalidArgument } from '../support/errors.js';
import { InFlight } from '../support/in-flight.js';
import { isObject } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { EventPublisher } from '../support/event-publisher.js';
import { describeValue, quote } from '../support/text.js';
import { JmsTemplate } from '../template/jms-template.js';
import { SharedSession } from '../template/shared-session.js';
import type { Jms, JmsOptions } from './api.js';
import { ClientObservers } from './client-observers.js';
import type { JmsEvents } from './events.js';
import { connectsAtOnce } from './first-connection.js';
import { checkBroker, healthOf } from './health-check.js';
import type { Health } from './health.js';
import { competingSchemaWarnings, refuseRenamedListeners, unusedConfigurationWarnings } from './listener-checks.js';
import { ListenerRegistry } from './listener-registry.js';
import { LOG_LINES } from './log-lines.js';
import { StartupWarning } from './startup-warning.js';
import { TemplateCalls } from './template-calls.js';

/** The least time for disconnecting, so that the last acknowledgements are sent however long the handlers took. */
const MIN_DISCONNECT_TIMEOUT = 1_000;

type Options = Pick<
  JmsOptions,
  'converter' | 'destinationResolver' | 'replyQueue' | 'logger' | 'defaults' | 'middleware' | 'listeners'
>;

export class JmsClient implements Jms {
  readonly template: JmsTemplate;
  readonly #pool: CachingConnectionFactory;
  readonly #ownsPool: boolean;
  /** The names in the option `listeners`. */
  readonly #configuredNames: readonly string[];
  readonly #events: EventPublisher<JmsEvents>;
  readonly #calls: TemplateCalls;
  readonly #state = new ResourceState('client');
  readonly #registry: ListenerRegistry;
  readonly #observers: ClientObservers;
  readonly #registered = new WeakSet<object>();
  readonly #poisonDetector = new PoisonMessageDetector();
  readonly #startingListeners = new InFlight();
  readonly #startupWarning = new StartupWarning(
    () => this.#forgottenStep(),
    (text) => this.#events.warn(text),
  );
  readonly #stopObservingPool: () => void;
  #starting: Promise<void> | undefined;
  #startsListeners = false;
  /** Whether `start()` has been called on the client, or on one of its listeners. */
  #hasSeenStart = false;

  constructor(pool: CachingConnectionFactory, ownsPool: boolean, options: Options) {
    const { logger, listeners, defaults: { listener, ...defaults } = {}, ...shared } = options;
    this.#pool = pool;
    this.#ownsPool = ownsPool;
    this.#configuredNames = Object.keys(listeners ?? {});
    this.#events = new EventPublisher(LOG_LINES, logger, outsideTransactions);
    const { middleware = [], destinationResolver: resolver, converter } = shared;
    this.#registry = new ListenerRegistry({
      sources: { defaults: listener, configured: listeners, resolver, middleware },
      services: {
        codec: new PayloadCodec(converter),
        poisonDetector: this.#poisonDetector,
        events: this.#relayListenerEvents(),
      },
      host: {
        connections: pool,
        starting: (subscribed) => {
          this.#noteStart();
          void this.#startingListeners.track(subscribed);
        },
        checkCanStart: () => {
          this.#state.throwIfEnded();
          if (!this.#startsListeners) this.#checkListeners(this.#registry.settings);
        },
        allHandlerFrames: () => this.#allHandlerFrames(),
      },
      maxConnections: pool.maxConnections,
    });
    this.#observers = new ClientObservers({
      isConnected: () => pool.isConnected,
      containers: () => this.#containers,
      clientMiddleware: middleware,
    });
    this.#calls = new TemplateCalls(this.#events, this.#startingListeners, this.#startupWarning, this.#observers);
    this.template = new JmsTemplate(pool, { ...shared, defaults, hooks: this.#calls });
    this.#stopObservingPool = this.#observePool();
    this.#adoptMiddleware(middleware);
  }

  get listeners(): readonly MessageListenerContainer[] {
    return [...this.#containers];
  }

  listen(
    destination: Destination | string,
    handler: (payload: never, context: never) => unknown,
    options?: AnyListenerOptions,
  ): MessageListenerContainer {
    checkValue('The handler of listen()', handler, is.function);
    const [container] = this.#add([{ destination, handler: handler as MessageHandler, options }]);
    return container as ListenerContainer;
  }

  register(...objects: readonly object[]): MessageListenerContainer[] {
    // Every object is checked before any listener is added.
    const declared = objects.flatMap((object, index) => {
      if (!isObject(object))
        throw invalidArgument(`register() takes instances, as in new BackOffice(), not ${describeValue(object)}.`);
      if (this.#registered.has(object) || objects.indexOf(object) < index) {
        throw invalidArgument(`register() was given the same object twice: ${describeValue(object)}.`);
      }
      const methods = declaredListeners(object);
      if (methods.length === 0)
        throw invalidArgument(`register() found no @JmsListener() method on ${describeValue(object)}.`);
      return methods;
    });
    const containers = this.#add(declared);
    for (const object of objects) this.#registered.add(object);
    return containers;
  }

  async start(options?: CallOptions): Promise<void> {
    checkOptions('start()', options, CALL_RULES);
    this.#state.throwIfEnded();
    this.#noteStart();
    this.#starting ??= this.#start(options).finally(() => {
      this.#starting = undefined;
    });
    await this.#starting;
  }

  async transaction<T>(work: () => T | Promise<T>, options: TransactionOptions = {}): Promise<T> {
    checkValue('The argument of transaction()', work, is.function);
    checkOptions('transaction()', options, TRANSACTION_RULES);
    return runInTransaction(this.#pool, options, async () => {
      // The transaction begins before the work, so that a broker without transactions refuses up front.
      await currentTransaction(this.#pool, (ended) => void this.#calls.run('work', () => ended))?.holder;
      return work();
    });
  }

  async health(): Promise<Health> {
    const broker = this.#state.isOpen ? await checkBroker(this.#pool) : { reason: 'The client is closed.' };
    return healthOf(broker, this.#containers, this.#startsListeners);
  }

  close(options?: CallOptions): Promise<void> {
    const closing = this.#state.close(options, async (deadline) => {
      this.#startupWarning.closing();
      // Handlers may use the template until they finish, so the template closes after them.
      await Promise.all(this.#containers.map((container) => container.stopCompletely(deadline.remaining)));
      await Promise.all([this.#calls.close(deadline), this.#poisonDetector.close()]);
      await SharedSession.of(this.#pool).release();
      const limit = { timeout: Math.max(deadline.remaining.timeout ?? 0, MIN_DISCONNECT_TIMEOUT) };
      await (this.#ownsPool ? this.#pool.close(limit) : this.#pool.closeIdle(limit));
      this.#stopObservingPool();
      this.#observers.notify('closed');
    });
    const frames = this.#allHandlerFrames();
    return withoutWaitingForCaller(closing, frames, frames);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  on<Event extends keyof JmsEvents>(event: Event, listener: (event: JmsEvents[Event]) => unknown): this {
    this.#events.add(event, listener, false);
    return this;
  }

  once<Event extends keyof JmsEvents>(event: Event, listener: (event: JmsEvents[Event]) => unknown): this {
    this.#events.add(event, listener, true);
    return this;
  }

  off<Event extends keyof JmsEvents>(event: Event, listener: (event: JmsEvents[Event]) => unknown): this {
    this.#events.remove(event, listener);
    return this;
  }

  get #containers(): readonly ListenerContainer[] {
    return this.#registry.containers;
  }

  #relayListenerEvents(): TypedEmitter<ListenerEvents> {
    const events = createEmitter<ListenerEvents>();
    events.on('listenerError', (event) => this.#events.emit('listenerError', event));
    events.on('warning', (text) => this.#events.warn(text));
    events.on('settingsWarning', (text) => this.#events.warnOnce(text));
    events.on('deadLetter', (event) => this.#events.emit('deadLetter', event));
    events.on('rejected', (event) => this.#events.emit('rejected', event));
    events.on('discarded', (event) => this.#events.emit('discarded', event));
    events.on('gaveUp', (message, middleware) => this.#observers.gaveUp(message, middleware));
    events.on('circuitOpened', (event) => this.#events.emit('circuitOpened', event));
    events.on('circuitClosed', (event) => this.#events.emit('circuitClosed', event));
    return events;
  }

  #allHandlerFrames(): HandlerFrames[] {
    return this.#containers.map(({ endpoint }) => endpoint.handlerFrames);
  }

  #observePool(): () => void {
    return observePool(this.#pool.events, {
      connected: ({ broker, extensions }) => {
        for (const text of extensions?.warnings ?? []) this.#events.warnOnce(text);
        this.#observers.notify('connected');
        this.#events.emit('connected', { broker });
      },
      disconnected: (error) => {
        this.#observers.notify('disconnected');
        this.#events.emit('disconnected', { error });
      },
      reconnectFailed: (failure) => {
        this.#observers.notify('reconnectFailed');
        this.#events.emit('reconnectFailed', failure);
        if (failure.attempt < (this.#pool.reconnect?.maxAttempts ?? 0)) return;
        const waiting = this.#startsInBackground ? ['recovering', 'starting'] : ['recovering'];
        for (const container of this.#containers)
          if (waiting.includes(container.state)) container.giveUp(failure.error);
      },
      blocked: (reason) =>
        reason === undefined ? this.#events.emit('unblocked', {}) : this.#events.emit('blocked', { reason }),
    });
  }

  async #start(options: CallOptions | undefined): Promise<void> {
    const started: ListenerContainer[] = [];
    if (!this.#startsListeners) {
      this.#checkListeners(this.#registry.settings);
      for (const text of unusedConfigurationWarnings(this.#registry.settings, this.#configuredNames))
        this.#events.warn(text);
    }
    if (this.#startsInBackground && !(await connectsAtOnce(this.#pool, options))) {
      this.#state.throwIfEnded();
      this.#startsListeners = true;
      for (const container of this.#waitingToStart()) container.startUnattended();
      return;
    }
    try {
      await withDeadline('Starting', options, async (deadline) => {
        // The client connects even without a listener, so that a wrong address or password shows at start-up.
        const connection = await this.#pool.createConnection(deadline.remaining);
        const checked = new Set(this.#waitingToStart());
        const settings = Array.from(checked, ({ endpoint }) => endpoint.settings);
        await checkListenerAccess(connection, settings, deadline.remaining).finally(() => connection.close());
        this.#state.throwIfEnded();
        this.#startsListeners = true;
        started.push(...this.#waitingToStart());
        await deadline.race(
          Promise.all(started.map((each) => (checked.has(each) ? each.startChecked() : each.start()))),
        );
      });
    } catch (error) {
      this.#startsListeners = false;
      await Promise.all(started.map((container) => container.stop()));
      throw error;
    }
  }

  get #startsInBackground(): boolean {
    return this.#pool.reconnect?.retryFirstConnection === true;
  }

  #waitingToStart(): ListenerContainer[] {
    return this.#containers.filter((container) => container.autoStart && !container.isRunning);
  }

  #noteStart(): void {
    this.#hasSeenStart = true;
    this.#startupWarning.update();
  }

  #forgottenStep(): string | undefined {
    if (this.#hasSeenStart) {
      if (this.#containers.length > 0 || !hasUnregisteredListeners()) return undefined;
      return 'There are @JmsListener methods, but none is registered. Pass their objects to jms.register().';
    }
    const first = this.#containers.find(({ autoStart }) => autoStart);
    return (
      first &&
      `start() has not been called, so listeners such as ${quote(first.name)} get nothing. Add: await jms.start()`
    );
  }

  #checkListeners(all: readonly ListenerSettings[]): void {
    refuseRenamedListeners(all, this.#configuredNames);
    for (const text of competingSchemaWarnings(all)) this.#events.warnOnce(text);
  }

  #adoptMiddleware(middleware: readonly Middleware[]): void {
    for (const text of misspeltHooks(middleware)) this.#events.warnOnce(text);
    this.#observers.add(middleware);
  }

  #add(declared: readonly DeclaredListener[]): ListenerContainer[] {
    this.#state.throwIfEnded();
    const known = new Set(this.#containers);
    const containers = this.#registry.add(declared, (all) => {
      if (this.#startsListeners) this.#checkListeners(all);
    });
    for (const container of containers) {
      this.#adoptMiddleware(container.endpoint.settings.handlers.flatMap(({ middleware }) => middleware));
      if (this.#startsListeners && container.autoStart && !known.has(container)) container.startUnattended();
    }
    this.#startupWarning.update();
    return containers;
  }
}
