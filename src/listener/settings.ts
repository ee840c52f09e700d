import type { SubscriptionOptions } from '../consumer/api.js';
import { MAX_PREFETCH, planSubscription } from '../consumer/option-rules.js';
import { resolveDestination, type DestinationResolver } from '../message/destination-resolver.js';
import {
  describeDestination,
  destinationKey,
  membersOf,
  queue,
  topic,
  type Destination,
} from '../message/destination.js';
import type { Middleware } from '../middleware/middleware.js';
import { invalidArgument } from '../support/errors.js';
import { defined, getOwn, isObject } from '../support/objects.js';
import { quote } from '../support/text.js';
import type {
  BatchOptions,
  CircuitBreakerOptions,
  ListenerConfiguration,
  ListenerOptions,
  RateLimitOptions,
  RetryOptions,
} from './api.js';
import { checkListenerOptions, type AnyListenerOptions } from './option-rules.js';

const DEFAULT_RETRY: Required<RetryOptions> = {
  maxAttempts: 3,
  initialDelay: 500,
  multiplier: 2,
  maxDelay: 30_000,
  retryOn: () => true,
  mode: 'inPlace',
  suspectAfter: 3,
};

const DEFAULT_CIRCUIT_BREAKER: Required<CircuitBreakerOptions> = {
  threshold: 3,
  initialDelay: 1_000,
  multiplier: 2,
  maxDelay: 10_000,
};

/** This is also how long Kafka's Java client lets a consumer work between two polls. */
const MIN_STUCK_AFTER = 300_000;

/** The settings in which the handlers of one listener may differ. */
export interface HandlerSettings {
  readonly name: string;
  /** The type of the messages that the handler gets. A handler without one gets all others. */
  readonly type: string | undefined;
  /** The listener's source, with this handler's schema and converter. */
  readonly destination: Destination;
  readonly groupBy: ListenerOptions['groupBy'];
  readonly timeout: number;
  readonly retry: Required<RetryOptions>;
  readonly rateLimit: RateLimitOptions | undefined;
  readonly sendTo: Destination | undefined;
  readonly replyOnError: boolean;
  /** The client's middleware, followed by the handler's own. */
  readonly middleware: readonly Middleware[];
}

/** A listener's options, checked and with every default filled in. */
export interface ListenerSettings {
  readonly name: string;
  readonly destination: Destination;
  /** There are several handlers only if they have types. */
  readonly handlers: readonly [HandlerSettings, ...HandlerSettings[]];
  /** The options that the code or the configuration gives, without any default. */
  readonly stated: AnyListenerOptions;
  readonly subscribing: SubscriptionOptions;
  /** Whether, on any broker, an unacknowledged message outlives the consumer and is delivered to the next one. */
  readonly isDurable: boolean;
  /** The concurrency that the listener starts with. */
  readonly concurrency: number;
  readonly prefetch: number | undefined;
  readonly batch: Required<BatchOptions> | undefined;
  /** The `groupBy` of the handlers that have none of their own. */
  readonly groupBy: ListenerOptions['groupBy'];
  readonly acknowledge: 'auto' | 'client';
  readonly transacted: boolean;
  /** After so many milliseconds with its handler, a message that keeps others waiting makes the listener unhealthy. */
  readonly stuckAfter: number;
  /** The retry settings of the handlers that send retry copies, if there are any. */
  readonly resend: Required<RetryOptions> | undefined;
  readonly circuitBreaker: Required<CircuitBreakerOptions> | undefined;
  readonly whenExhausted: NonNullable<ListenerOptions['whenExhausted']>;
  /** The dead-letter queue, if the options name one. The default depends on the broker's syntax. */
  readonly deadLetter: Destination | undefined;
  readonly autoStart: boolean;
}

/** The client's options that affect its listeners. */
export interface SettingsSources {
  readonly defaults: Omit<ListenerOptions, 'name' | 'type'> | undefined;
  readonly configured: Readonly<Record<string, ListenerConfiguration>> | undefined;
  readonly resolver: DestinationResolver | undefined;
  readonly middleware: readonly Middleware[] | undefined;
}

/** Configuration overrides the listener's own options, which override the defaults. */
export function listenerSettings(
  target: Destination | string,
  own: AnyListenerOptions = {},
  { defaults = {}, configured, resolver, middleware }: SettingsSources,
): ListenerSettings {
  checkListenerOptions('listen()', own);
  const name = own.name ?? (typeof target === 'string' ? target : resolveDestination(target).name);
  const { destination: newName, ...overrides } = defined(getOwn(configured, name));
  if (overrides.batch && !own.batch)
    throw invalidArgument(`The listener ${quote(name)} takes no batches, so it has no 'batch'.`);
  const destination = resolveDestination(newName === undefined ? target : renamed(target, newName), resolver);
  const batch = own.batch && { maxWait: 1_000, ...defined(own.batch), ...defined(overrides.batch) };
  const stated = { ...defined(own), ...overrides, batch };
  const all = { ...defined(defaults), ...stated };
  const subscribing = defined({
    selector: all.selector,
    subscription: all.subscription,
    durable: all.durable,
    shared: all.shared,
    noLocal: all.noLocal,
    exclusive: all.exclusive,
    startAt: all.startAt,
  });
  const { subscription } = planSubscription(destination, subscribing);
  const handler: HandlerSettings = {
    name,
    type: all.type ?? destination.type,
    destination,
    groupBy: all.groupBy as ListenerOptions['groupBy'],
    timeout: all.timeout ?? Infinity,
    retry: { ...DEFAULT_RETRY, ...defined(defaults.retry), ...defined(own.retry), ...defined(overrides.retry) },
    rateLimit: all.rateLimit && { ...all.rateLimit },
    sendTo: all.sendTo === undefined ? undefined : resolveDestination(all.sendTo, resolver),
    replyOnError: all.replyOnError ?? false,
    middleware: [middleware, defaults.middleware, own.middleware, overrides.middleware].flatMap((list) => list ?? []),
  };
  const thresholds = [defaults, own, overrides].map(({ circuitBreaker }) => circuitBreaker).filter(isObject);
  const settings: ListenerSettings = {
    name,
    destination,
    handlers: [handler],
    stated,
    subscribing,
    isDurable: destination.kind === 'queue' ? !destination.temporary : subscription?.durable === true,
    concurrency: all.concurrency ?? 1,
    prefetch: all.prefetch,
    batch,
    groupBy: handler.groupBy,
    acknowledge: all.acknowledge ?? 'auto',
    transacted: all.transacted ?? false,
    stuckAfter: Math.max(MIN_STUCK_AFTER, all.timeout ?? 0),
    resend: handler.retry.mode === 'resend' ? handler.retry : undefined,
    circuitBreaker: all.circuitBreaker ? circuitBreakerOf(thresholds) : undefined,
    whenExhausted: exhaustionIn(overrides) ?? exhaustionIn(own) ?? exhaustionIn(defaults) ?? 'deadLetter',
    deadLetter: all.deadLetter === undefined ? undefined : resolveDestination(all.deadLetter, resolver),
    autoStart: all.autoStart ?? true,
  };
  checkCombination(settings);
  checkConcurrency(settings, settings.concurrency);
  return settings;
}

/** Naming a dead-letter queue asks for dead-lettering, so that a default of `discard` cannot drop that listener's messages. */
function exhaustionIn(
  options: Pick<ListenerOptions, 'whenExhausted' | 'deadLetter'>,
): ListenerOptions['whenExhausted'] {
  return options.whenExhausted ?? (options.deadLetter === undefined ? undefined : 'deadLetter');
}

function renamed(target: Destination | string, name: string): Destination | string {
  if (typeof target === 'string') return name;
  return (target.kind === 'queue' ? queue : topic)(
    name,
    defined({ schema: target.schema, converter: target.converter, type: target.type }),
  );
}

function checkCombination({
  destination,
  deadLetter,
  transacted,
  acknowledge,
  resend,
  isDurable,
}: ListenerSettings): void {
  const sources = membersOf(destination).map(destinationKey);
  if (deadLetter !== undefined && membersOf(deadLetter).some((target) => sources.includes(destinationKey(target)))) {
    throw invalidArgument(
      `The listener on ${describeDestination(destination)} would get its own dead letters. Change 'deadLetter'.`,
    );
  }
  if (transacted && acknowledge === 'client') {
    throw invalidArgument("A transacted listener acknowledges when it commits. Leave out 'acknowledge'.");
  }
  if (resend && !isDurable) {
    const problem = `A retry that is sent again could outlast this listener's hold on the ${describeDestination(destination)}.`;
    throw invalidArgument(`${problem} Use a queue or a durable 'subscription', or the retry mode 'inPlace'.`);
  }
}

export function checkConcurrency(
  { transacted, destination, subscribing, groupBy, batch }: ListenerSettings,
  concurrency: number,
): void {
  if (concurrency * (batch?.size ?? 1) > MAX_PREFETCH) {
    throw invalidArgument(
      `A listener holds at most ${MAX_PREFETCH} messages. Lower 'concurrency' or the batch's 'size'.`,
    );
  }
  if (!transacted || concurrency === 1) return;
  const problem = 'Each concurrent transaction has its own consumer';
  if (destination.kind === 'topic' && !subscribing.shared) {
    throw invalidArgument(`${problem}, so on a topic they need 'shared: true'.`);
  }
  if (subscribing.exclusive) throw invalidArgument(`${problem}, and with 'exclusive' only one of them would receive.`);
  if (groupBy) throw invalidArgument(`${problem}, so 'groupBy' could not keep order. Send with a 'groupId' instead.`);
}

/** The prefetch is at least the number of messages that the handlers work on at once. */
export function prefetchFor({ prefetch, batch }: ListenerSettings, concurrency: number): number {
  const size = batch?.size ?? 1;
  return Math.max(concurrency * size, prefetch ?? Math.min(concurrency * Math.max(10, 2 * size), MAX_PREFETCH));
}

/** The default `maxDelay` gives way to a longer `initialDelay`, which it would otherwise cut short. */
function circuitBreakerOf(layers: readonly CircuitBreakerOptions[]): Required<CircuitBreakerOptions> {
  const given = layers.reduce<CircuitBreakerOptions>((merged, layer) => ({ ...merged, ...defined(layer) }), {});
  const maxDelay = Math.max(DEFAULT_CIRCUIT_BREAKER.maxDelay, given.initialDelay ?? 0);
  return { ...DEFAULT_CIRCUIT_BREAKER, maxDelay, ...given };
}
