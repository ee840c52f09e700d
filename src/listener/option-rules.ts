import { MAX_PREFETCH, SUBSCRIPTION_RULES } from '../consumer/option-rules.js';
import { destinationRule } from '../message/destination.js';
import { middlewareRule } from '../middleware/middleware.js';
import { BACKOFF_RULES } from '../support/backoff.js';
import { invalidArgument } from '../support/errors.js';
import { isRecord } from '../support/objects.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { quote } from '../support/text.js';
import type {
  BatchListenerOptions,
  BatchOptions,
  CircuitBreakerOptions,
  ListenerConfiguration,
  RateLimitOptions,
  RetryOptions,
} from './api.js';

/** The options of a listener of either kind. */
export type AnyListenerOptions = Partial<BatchListenerOptions<never>>;

export const concurrencyRule = is.integer(1, MAX_PREFETCH);

const SHARED_RULES: Rules<Omit<AnyListenerOptions, 'name' | 'type' | 'groupBy' | 'batch'>> = {
  concurrency: concurrencyRule,
  prefetch: is.integer(1, MAX_PREFETCH),
  ...SUBSCRIPTION_RULES,
  acknowledge: is.oneOf('auto', 'client'),
  transacted: is.boolean,
  timeout: is.rule(`${is.timeout.expected}, but not 0`, (value) => value !== 0 && is.timeout.test(value)),
  retry: is.record,
  circuitBreaker: is.rule('true, false or a plain object', (value) => typeof value === 'boolean' || isRecord(value)),
  rateLimit: is.record,
  middleware: middlewareRule,
  whenExhausted: is.oneOf('deadLetter', 'reject', 'discard'),
  deadLetter: destinationRule,
  sendTo: destinationRule,
  replyOnError: is.boolean,
  autoStart: is.boolean,
};

const OWN_RULES: Rules<AnyListenerOptions> = {
  name: is.name,
  type: is.name,
  ...SHARED_RULES,
  groupBy: is.function,
  batch: is.record,
};

const CONFIGURATION_RULES: Rules<ListenerConfiguration> = {
  destination: is.string,
  type: is.name,
  ...SHARED_RULES,
  batch: is.record,
};

const RETRY_RULES: Rules<RetryOptions> = {
  maxAttempts: is.integer(1),
  ...BACKOFF_RULES,
  retryOn: is.function,
  mode: is.oneOf('inPlace', 'resend'),
  suspectAfter: is.count,
};

const CIRCUIT_BREAKER_RULES: Rules<CircuitBreakerOptions> = { threshold: is.integer(1, 10_000), ...BACKOFF_RULES };

const RATE_LIMIT_RULES: Rules<RateLimitOptions> = {
  max: is.integer(1, 10_000_000),
  duration: is.rule(
    `a number of milliseconds above 0, and up to ${MAX_TIMER_DELAY}`,
    (value) => value !== 0 && is.delay.test(value),
  ),
};

const BATCH_RULES: Rules<BatchOptions> = { size: is.integer(1, MAX_PREFETCH), maxWait: is.delay };

function check(call: string, options: ListenerConfiguration | undefined, rules: Rules<Record<string, unknown>>): void {
  checkOptions(call, options, rules);
  checkOptions("'retry'", options?.retry, RETRY_RULES);
  checkOptions("'batch'", options?.batch, BATCH_RULES);
  const { whenExhausted = 'deadLetter', deadLetter, circuitBreaker, rateLimit } = options ?? {};
  if (isRecord(circuitBreaker)) checkOptions("'circuitBreaker'", circuitBreaker, CIRCUIT_BREAKER_RULES);
  checkOptions("'rateLimit'", rateLimit, RATE_LIMIT_RULES);
  if (rateLimit !== undefined) {
    for (const name of ['max', 'duration'] as const)
      checkValue(`The option '${name}' of 'rateLimit'`, rateLimit[name], RATE_LIMIT_RULES[name]);
  }
  if (deadLetter !== undefined && whenExhausted !== 'deadLetter')
    throw invalidArgument(
      `With whenExhausted: '${whenExhausted}', nothing is sent to 'deadLetter'. Leave out one of them.`,
    );
}

export function checkListenerOptions(call: string, options: AnyListenerOptions | undefined): void {
  check(call, options, OWN_RULES);
  if (options?.batch) checkValue("The option 'size' of 'batch'", options.batch.size, BATCH_RULES.size);
}

export function checkListenerDefaults(defaults: AnyListenerOptions | undefined): void {
  check("'defaults.listener'", defaults, { ...SHARED_RULES, groupBy: is.function });
}

export function checkListenerConfiguration(byName: Readonly<Record<string, ListenerConfiguration>> = {}): void {
  for (const [name, options] of Object.entries(byName))
    check(`The listener ${quote(name)}`, options, CONFIGURATION_RULES);
}
