import { abortError } from '../support/abort.js';
import { BACKOFF_RULES, backoffDelay } from '../support/backoff.js';
import { JmsError, toJmsError } from '../support/errors.js';
import { sleepInRealTime } from '../support/event-loop.js';
import { defined, isRecord } from '../support/objects.js';
import { checkOptions, is, type Rules } from '../support/options.js';

/** How a lost connection is replaced, and how much may wait for that. */
export interface ReconnectOptions {
  /** Milliseconds from the loss to the first attempt. Default 100. */
  readonly initialDelay?: number;
  /** Each delay is this many times the one before, plus up to a fifth of jitter. Default 2. */
  readonly multiplier?: number;
  /** The longest delay in milliseconds. Default 5,000. */
  readonly maxDelay?: number;
  /** After so many failures in a row, waiting calls fail and listeners stop. Default: no limit. */
  readonly maxAttempts?: number;
  /** Retries the first connection too, in the background, so that `start()` resolves while the broker is down. Default false. */
  readonly retryFirstConnection?: boolean;
  /** How many sends may wait for the connection. Default 10,000. */
  readonly maxWaitingSends?: number;
  /** How many bytes their bodies and properties may have together. Default 64 MiB. */
  readonly maxWaitingBytes?: number;
  /** Gives each send an id by which Artemis and HornetQ drop a duplicate. Default true. */
  readonly duplicateDetection?: boolean;
}

export type ReconnectSettings = Required<ReconnectOptions>;

/** What a URL says about reconnecting. A `maxAttempts` of 0 turns it off. */
export type UrlReconnect = Pick<ReconnectOptions, 'initialDelay' | 'multiplier' | 'maxDelay' | 'maxAttempts'>;

/** The settings in a factory's URL that only the pool or the client above it can apply. */
export interface UrlDefaults {
  readonly reconnect: UrlReconnect;
  readonly sendTimeout: number | undefined;
}

/** An attempt to replace a lost connection that has failed. */
export interface ReconnectFailure {
  readonly error: JmsError;
  /** The number of the attempt since the loss, from 1. */
  readonly attempt: number;
  /** Milliseconds until the next attempt. Absent after the last, and after a refusal that waiting does not cure. */
  readonly delay?: number;
}

const RULES: Rules<ReconnectOptions> = {
  ...BACKOFF_RULES,
  maxAttempts: is.count,
  retryFirstConnection: is.boolean,
  maxWaitingSends: is.integer(0),
  maxWaitingBytes: is.integer(0),
  duplicateDetection: is.boolean,
};

const DEFAULTS: ReconnectSettings = {
  initialDelay: 100,
  multiplier: 2,
  maxDelay: 5_000,
  maxAttempts: Infinity,
  retryFirstConnection: false,
  maxWaitingSends: 10_000,
  maxWaitingBytes: 64 * 2 ** 20,
  duplicateDetection: true,
};

export const reconnectRule = is.rule('a plain object, or false', (value) => value === false || isRecord(value));

/** Each option overrides what the URL says. */
export function reconnectSettings(
  options: ReconnectOptions | false | undefined,
  fromUrl: UrlReconnect = {},
): ReconnectSettings | undefined {
  if (options === false || (options === undefined && fromUrl.maxAttempts === 0)) return undefined;
  checkOptions("'reconnect'", options, RULES);
  return { ...DEFAULTS, ...fromUrl, maxAttempts: fromUrl.maxAttempts || DEFAULTS.maxAttempts, ...defined(options) };
}

/** Tries with backoff until it connects, the attempts are used up, or the broker refuses permanently. */
export async function keepConnecting<T>(
  connect: () => Promise<T>,
  settings: ReconnectSettings,
  signal: AbortSignal,
  onFailure: (failure: ReconnectFailure) => void,
  firstDelay = backoffDelay(settings, 1),
): Promise<T> {
  let delay = firstDelay;
  for (let attempt = 1; await sleepInRealTime(delay, signal); attempt++) {
    try {
      return await connect();
    } catch (failure) {
      if (signal.aborted) break;
      const error = toJmsError(failure, 'CONNECTION_FAILED', 'Could not connect');
      const isLast = !error.retryable || attempt >= settings.maxAttempts;
      delay = backoffDelay(settings, attempt + 1);
      onFailure(isLast ? { error, attempt } : { error, attempt, delay });
      if (isLast) throw error;
    }
  }
  throw abortError('Connecting', signal);
}

/** The error for a call that timed out while it waited for the connection. */
export const stillOffline = (cause: JmsError): JmsError =>
  new JmsError('TIMEOUT', `The connection did not come back in time. ${cause.message}`, { cause });
